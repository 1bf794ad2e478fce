// --de_novo: each run's spectra are sequenced, and the study's tables are made of that.

include { allRuns ; filesOf } from '../../../functions/runs'
include { flags ; mixed } from '../../../functions/stages'
include { deNovo } from '../../../modules/local/de_novo/main'
include { mergeDeNovo } from '../../../modules/local/merge_de_novo/main'

def isWanted(checked) {
    return checked.plan.record.settings.de_novo
}

workflow sequencing {
    take:
    study
    runs // [meta, spectra, store, features, psms] of each run; psms is an empty list without a database
    index // a value, likewise

    main:
    deNovo(runs.combine(study).filter { row -> isWanted(row[-1]) }.map { row -> row[0..-2] }, index, flags(study, 'de-novo'))
    mergeDeNovo(filesOf(allRuns(deNovo.out.sequenced, study)), flags(study, 'merge-de-novo'))
    table = study.filter { checked -> !isWanted(checked) }.map { _checked -> [] }.mix(mergeDeNovo.out.denovo).first()
    record = mixed([deNovo.out, mergeDeNovo.out], 'record')
    versions = mixed([deNovo.out, mergeDeNovo.out], 'versions')

    emit:
    table // a value: denovo.parquet, or an empty list without --de_novo
    record
    versions
}
