// --across_runs: a joined run is made of the study's runs, and then takes the stages of any run.

include { evenlyChosen } from '../../../functions/runs'
include { hasOwnArguments } from '../../../functions/site'
include { flags ; mixed } from '../../../functions/stages'
include { joinRuns } from '../../../modules/local/join_runs/main'
include { trace4d } from '../../../modules/local/trace4d/main'
include { demux } from '../../../modules/local/demux/main'
include { correlateRuns } from '../../../modules/local/correlate_runs/main'
include { openSearch } from '../../../modules/local/open_search/main'
include { refine } from '../../../modules/local/refine/main'
include { unimodPTM } from '../../../modules/local/unimod_ptm/main'
include { rescore } from '../../../modules/local/rescore/main'

workflow acrossRuns {
    take:
    study
    searched // a value: [meta, candidates, features, store] of every run
    index
    models

    main:
    settings = study.map { checked -> checked.plan.record.settings }
    chosen = searched
        .map { rows -> [rows] }
        .combine(settings)
        .filter { _rows, own -> own.across_runs }
        .map { rows, own -> evenlyChosen(rows, own.most_joined_runs) }
    joinRuns(chosen.map { rows -> [rows.collect { row -> row[3] }, rows.collect { row -> row[1] }] }, flags(study, 'join-runs'))
    store = joinRuns.out.store.map { path -> [[id: 'across-runs', acquisition: 'dia'], path] }
    trace4d(store, study.map { checked -> checked.plan.joined_flags.trace4d })
    traced = trace4d.out.features.join(store)
    demux(traced, study.map { checked -> checked.plan.joined_flags.demux })
    correlateRuns(demux.out.spectra.join(traced), chosen.map { rows -> rows.collect { row -> row[3] } }, flags(study, 'correlate-runs'))
    openSearch(correlateRuns.out.spectra, index, flags(study, 'open-search'))
    refine(openSearch.out.candidates.join(traced), index, models, flags(study, 'refine'))
    unimodPTM(refine.out.refined.join(traced), flags(study, 'unimod-ptm'))
    stages = [joinRuns.out, trace4d.out, demux.out, correlateRuns.out, openSearch.out, refine.out, unimodPTM.out]
    found = unimodPTM.out.placed
    if (!hasOwnArguments('percolate')) {
        rescore(found, flags(study, 'rescore'))
        stages = stages + [rescore.out]
        found = rescore.out.scored
    }
    matches = settings.filter { own -> !own.across_runs }.map { _own -> [] }.mix(found.map { _meta, path -> [path] }).first()
    record = mixed(stages, 'record')
    versions = mixed(stages, 'versions')

    emit:
    matches // a value: a list of the joined run's file for percolate, which is empty without --across_runs
    record
    versions
}
