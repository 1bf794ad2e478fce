#!/usr/bin/env nextflow

include { checkParameters ; givenFlags ; helpText ; isOn } from './modules/parameters'
include { givenDatabase ; inputFile ; optionalFile ; plannedRuns } from './modules/inputs'
include { readJson ; studyRecord } from './modules/record'
include { testData } from './modules/test_data'
include { check } from './modules/check'
include { convert } from './modules/convert'
include { trace4d } from './modules/trace4d'
include { demux } from './modules/demux'
include { buildIndex } from './modules/build_index'
include { openSearch } from './modules/open_search'
include { refine } from './modules/refine'
include { unimodPTM } from './modules/unimod_ptm'
include { rescore } from './modules/rescore'
include { percolate } from './modules/percolate'
include { buildLib } from './modules/build_lib'
include { importLibrary } from './modules/import_library'
include { quantify } from './modules/quantify'
include { mergeQuantities } from './modules/merge_quantities'
include { report } from './modules/report'

// A stage gets its own flags and no others, so that -resume repeats it only when they change.
def flags(study, command) {
    return study.map { checked -> checked.plan.flags[command] }
}

// [meta, file] of each run, in the order in which `unbraid run` takes them, however the tasks finished.
// Nothing comes if a run has failed, as the study's tables would lack it.
def allRuns(perRun, study) {
    return perRun
        .toSortedList { a, b -> a[0].id <=> b[0].id }
        .map { rows -> [rows] }
        .combine(study)
        .filter { rows, checked -> rows.size() == checked.runs.size() }
        .map { rows, _checked -> rows }
        .first()
}

def filesOf(runs) {
    return runs.map { rows -> rows.collect { row -> row[1] } }
}

// A study-wide task numbers its files for single runs from 1, in the order of `runs`.
def byRun(numbered, runs) {
    return numbered
        .map { files -> [files] }
        .combine(runs.map { rows -> [rows] })
        .flatMap { files, rows -> files.collect { path -> [rows[path.baseName.toInteger() - 1][0], path] } }
}

def mixed(stages, output) {
    return stages.collect { stage -> stage.getProperty(output) }.inject { all, more -> all.mix(more) }
}

// The text of run.json, once every task of `records` has ended and `last` has come.
def recorded(study, records, last) {
    return study
        .combine(records.toList().map { steps -> [steps] })
        .combine(last)
        .map { checked, steps, _last -> studyRecord(checked, steps) }
}

workflow analyse {
    take:
    study // a value: the plan, the runs as [meta, file], the samplesheet, and the files of the database
    source // what the runs are matched against: fasta, index or library

    main:
    convert(
        study.flatMap { checked -> checked.runs },
        study.map { checked -> optionalFile('windows', checked.plan.record.settings.windows) },
        flags(study, 'convert'),
    )
    // What only a search gives is an empty list without one.
    stages = [convert.out]
    stores = convert.out.store.map { meta, store -> [meta, store, [], []] }
    entries = null
    identified = channel.value([])
    tables = channel.value([])
    if (source == 'library') {
        importLibrary(study.map { checked -> checked.library }, flags(study, 'import-library'))
        stages = stages + [importLibrary.out]
        entries = importLibrary.out.entries
    }
    else {
        if (source == 'fasta') {
            buildIndex(study.map { checked -> [checked.fasta, checked.entrapment_fasta] }, flags(study, 'build-index'))
        }
        index = source == 'index' ? study.map { checked -> checked.index } : buildIndex.out.index
        trace4d(convert.out.store, flags(study, 'trace4d'))
        traced = trace4d.out.features.join(convert.out.store)
        demux(traced, flags(study, 'demux'))
        openSearch(demux.out.spectra, index, flags(study, 'open-search'))
        refine(openSearch.out.candidates.join(traced), index, flags(study, 'refine'))
        unimodPTM(refine.out.refined.join(traced), flags(study, 'unimod-ptm'))
        rescore(unimodPTM.out.placed, flags(study, 'rescore'))
        scored = allRuns(rescore.out.scored, study)
        percolate(filesOf(scored), flags(study, 'percolate'))
        buildLib(percolate.out.psms, flags(study, 'build-lib'))
        stages = stages + [trace4d.out, demux.out, openSearch.out, refine.out, unimodPTM.out, rescore.out, percolate.out, buildLib.out]
        stages = stages + (source == 'index' ? [] : [buildIndex.out])
        stores = traced
            .join(byRun(percolate.out.run_psms, scored))
            .map { meta, features, store, psms -> [meta, store, features, psms] }
        entries = buildLib.out.entries
        identified = percolate.out.precursors
        tables = percolate.out.reported
    }
    quantify(stores, entries, flags(study, 'quantify'))
    mergeQuantities(
        filesOf(allRuns(quantify.out.quantities, study)),
        entries,
        identified,
        study.map { checked -> checked.samplesheet },
        flags(study, 'merge-quantities'),
    )
    stages = stages + [quantify.out, mergeQuantities.out]
    before = recorded(study, mixed(stages, 'record'), mergeQuantities.out.precursors).collectFile(name: 'study.json')
    report(mergeQuantities.out.precursors, tables, before.first(), flags(study, 'report'))

    record = recorded(study, mixed(stages + [report.out], 'record'), report.out.page)
    versions = mixed(stages + [report.out], 'versions')

    emit:
    record
    versions
}

workflow {
    if (params.help.toString() != 'false') {
        println(helpText())
    }
    else {
        checkParameters(params)
        database = givenDatabase(params)
        given = isOn(params, 'test_data')
            ? testData().map { folder -> database + [samplesheet: folder.resolve('samplesheet.csv'), fasta: [folder.resolve('proteins.fasta')]] }
            : channel.value(database + [samplesheet: inputFile('input', params.input)])
        check(
            given.map { files -> [files.samplesheet, files.fasta, files.entrapment_fasta, files.index, files.library] },
            optionalFile('config', params.config),
            givenFlags(params),
        )
        study = check.out.plan
            .combine(given)
            .map { path, files ->
                def plan = readJson(path)
                files + [plan: plan, runs: plannedRuns(plan, files.samplesheet)]
            }
            .first()

        analyse(study, params.library ? 'library' : params.index ? 'index' : 'fasta')

        analyse.out.record.collectFile(name: 'run.json', storeDir: params.outdir, cache: false)
        analyse.out.versions
            .map { path -> path.text }
            .unique()
            .collectFile(name: 'software_versions.yml', storeDir: "${params.outdir}/pipeline_info", sort: true, cache: false)
    }
}
