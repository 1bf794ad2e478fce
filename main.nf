#!/usr/bin/env nextflow

include { checkParameters ; givenFlags ; helpText ; isOn } from './functions/parameters'
include { givenDatabase ; inputFile ; optionalFile ; plannedRuns } from './functions/inputs'
include { readJson ; studyLog ; studyRecord ; warnOfSkipped } from './functions/record'
include { allRuns ; byRun ; filesOf ; requireResults } from './functions/runs'
include { checkSite ; hasOwnArguments ; keepReportsWithResults } from './functions/site'
include { flags ; mixed } from './functions/stages'
include { acrossRuns } from './subworkflows/local/across_runs/main'
include { sequencing } from './subworkflows/local/de_novo/main'
include { testData } from './modules/local/test_data/main'
include { check } from './modules/local/check/main'
include { convert } from './modules/local/convert/main'
include { trace4d } from './modules/local/trace4d/main'
include { demux } from './modules/local/demux/main'
include { buildIndex } from './modules/local/build_index/main'
include { openSearch } from './modules/local/open_search/main'
include { collectExamples } from './modules/local/collect_examples/main'
include { adaptModels } from './modules/local/adapt_models/main'
include { refine } from './modules/local/refine/main'
include { unimodPTM } from './modules/local/unimod_ptm/main'
include { rescore } from './modules/local/rescore/main'
include { percolate } from './modules/local/percolate/main'
include { buildLib } from './modules/local/build_lib/main'
include { importLibrary } from './modules/local/import_library/main'
include { quantify } from './modules/local/quantify/main'
include { mergeQuantities } from './modules/local/merge_quantities/main'
include { report } from './modules/local/report/main'

// One run is all of its study, and refine adapts the models to it anyway.
def adaptsModels(checked) {
    return checked.runs.size() > 1 || checked.predictions.size() > 0 || checked.joined_library.size() > 0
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
    stores = convert.out.store.map { meta, store -> [meta, store, [], [], []] }
    entries = null
    decoyEntries = channel.value([])
    identified = channel.value([])
    tables = channel.value([])
    sequenced = channel.value([])
    if (source == 'library') {
        importLibrary(study.map { checked -> [checked.library, checked.fasta] }, flags(study, 'import-library'))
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
        searched = openSearch.out.candidates.join(traced)
        taught = searched.combine(study).filter { row -> adaptsModels(row[-1]) }.map { row -> row[0..-2] }
        collectExamples(taught, flags(study, 'collect-examples'))
        examples = filesOf(allRuns(collectExamples.out.examples, study))
        predictions = study.map { checked -> checked.predictions }
        adaptModels(examples, predictions, study.map { checked -> checked.joined_library }, flags(study, 'adapt-models'))
        models = study.filter { checked -> !adaptsModels(checked) }.map { _checked -> [] }.mix(adaptModels.out.models).first()
        refine(searched, index, models, flags(study, 'refine'))
        unimodPTM(refine.out.refined.join(traced), flags(study, 'unimod-ptm'))
        // Arguments such as --write-pin need all candidates, which percolate then rescores itself.
        matches = unimodPTM.out.placed
        if (!hasOwnArguments('percolate')) {
            rescore(matches, flags(study, 'rescore'))
            stages = stages + [rescore.out]
            matches = rescore.out.scored
        }
        scored = allRuns(matches, study)
        acrossRuns(study, allRuns(searched, study), index, models)
        percolate(filesOf(scored), acrossRuns.out.matches, flags(study, 'percolate'))
        buildLib(percolate.out.psms, flags(study, 'build-lib'))
        stages = stages + [trace4d.out, demux.out, openSearch.out, collectExamples.out, adaptModels.out]
        stages = stages + [refine.out, unimodPTM.out, acrossRuns.out, percolate.out, buildLib.out]
        stages = stages + (source == 'index' ? [] : [buildIndex.out])
        identifiedRuns = traced
            .join(byRun(percolate.out.run_psms, scored))
            .map { meta, features, store, psms -> [meta, store, features, psms] }
        stores = identifiedRuns.join(refine.out.run_model)
        entries = buildLib.out.entries
        decoyEntries = buildLib.out.decoy_entries
        identified = percolate.out.precursors
        sequencing(study, demux.out.spectra.join(identifiedRuns), index)
        stages = stages + [sequencing.out]
        sequenced = sequencing.out.table
        tables = percolate.out.reported.mix(sequenced)
    }
    quantify(stores, entries, decoyEntries, flags(study, 'quantify'))
    mergeQuantities(
        filesOf(allRuns(quantify.out.quantities, study)),
        entries,
        identified,
        study.map { checked -> [checked.samplesheet, checked.fasta, checked.index] },
        flags(study, 'merge-quantities'),
    )
    stages = stages + [quantify.out, mergeQuantities.out]
    // A report without the de novo table that was asked for would hide that its task has failed.
    last = mergeQuantities.out.precursors.combine(sequenced.map { _table -> true }).map { precursors, _done -> precursors }
    before = recorded(study, mixed(stages, 'record'), last).collectFile(name: 'study.json')
    shown = tables.mix(mergeQuantities.out.comparisons, mergeQuantities.out.by_sample).flatten().toSortedList { path -> path.name }
    report(mergeQuantities.out.precursors, shown, before.first(), flags(study, 'report'))

    records = mixed(stages + [report.out], 'record')
    requireResults(study, records, report.out.page)
    record = recorded(study, records, report.out.page)
    versions = mixed(stages + [report.out], 'versions')

    emit:
    record
    records
    versions
}

// Without a database there is nothing to search or to quantify.
workflow sequenceOnly {
    take:
    study

    main:
    convert(
        study.flatMap { checked -> checked.runs },
        study.map { checked -> optionalFile('windows', checked.plan.record.settings.windows) },
        flags(study, 'convert'),
    )
    trace4d(convert.out.store, flags(study, 'trace4d'))
    demux(trace4d.out.features.join(convert.out.store), flags(study, 'demux'))
    runs = demux.out.spectra.join(convert.out.store).join(trace4d.out.features)
    sequencing(study, runs.map { row -> row + [[]] }, channel.value([]))
    stages = [convert.out, trace4d.out, demux.out, sequencing.out]
    before = recorded(study, mixed(stages, 'record'), sequencing.out.table).collectFile(name: 'study.json')
    report(sequencing.out.table, channel.value([]), before.first(), flags(study, 'report'))

    records = mixed(stages + [report.out], 'record')
    requireResults(study, records, report.out.page)
    record = recorded(study, records, report.out.page)
    versions = mixed(stages + [report.out], 'versions')

    emit:
    record
    records
    versions
}

workflow {
    if (params.help.toString() != 'false') {
        println(helpText())
    }
    else {
        keepReportsWithResults(params)
        checkParameters(params)
        checkSite(params)
        database = givenDatabase(params)
        given = isOn(params, 'test_data')
            ? testData().map { folder -> database + [samplesheet: folder.resolve('samplesheet.csv'), fasta: [folder.resolve('proteins.fasta')]] }
            : channel.value(database + [samplesheet: inputFile('input', params.input)])
        check(
            given.map { files -> [files.samplesheet, files.fasta, files.entrapment_fasta, files.index, files.library, files.predictions, files.joined_library] },
            optionalFile('config', params.config),
            givenFlags(params),
        )
        check.out.messages.splitText().filter { line -> line.contains(' warning: ') }.subscribe { line -> log.warn(line.split(' warning: ', 2)[1].trim()) }
        study = check.out.plan
            .combine(given)
            .map { path, files ->
                def plan = readJson(path)
                files + [plan: plan] + plannedRuns(plan, files.samplesheet, isOn(params, 'skip_failed_runs'))
            }
            .first()

        source = params.library ? 'library' : params.index ? 'index' : params.fasta || isOn(params, 'test_data') ? 'fasta' : null
        done = source ? analyse(study, source) : sequenceOnly(study)

        done.record.collectFile(name: 'run.json', storeDir: params.outdir, cache: false)
        done.records
            .toList()
            .map { steps -> [steps] }
            .combine(done.record)
            .map { steps, _record -> studyLog(steps) }
            .collectFile(name: 'unbraid.log', storeDir: params.outdir, cache: false)
        done.record.subscribe { text -> warnOfSkipped(text) }
        done.versions
            .map { path -> path.text }
            .unique()
            .collectFile(name: 'software_versions.yml', storeDir: "${params.outdir}/pipeline_info", sort: true, cache: false)
    }
}
