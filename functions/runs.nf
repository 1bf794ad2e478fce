// Between tasks for one run and tasks for the study, and what becomes of runs that are lost on the way.

// [meta, file] of each run, in the order in which `unbraid run` takes them, however the tasks finished.
// Nothing comes if a run has failed and may not be skipped, as the study's tables would lack it.
def allRuns(perRun, study) {
    return perRun
        .toSortedList { a, b -> a[0].id <=> b[0].id }
        .map { rows -> [rows] }
        .combine(study)
        .filter { rows, checked -> checked.skip_failed_runs ? rows.size() > 0 : rows.size() == checked.runs.size() }
        .map { rows, _checked -> rows }
        .first()
}

def filesOf(runs) {
    return runs.map { rows -> rows.collect { row -> row[1] } }
}

// The runs that --across_runs joins, as `evenly_chosen` in the Python package takes them.
def evenlyChosen(runs, most) {
    def count = Math.min(most as int, runs.size())
    return (0..<count).collect { place -> runs[(place * runs.size()).intdiv(count)] }
}

// A study-wide task numbers its files for single runs from 1, in the order of `runs`.
def byRun(numbered, runs) {
    return numbered
        .map { files -> [files] }
        .combine(runs.map { rows -> [rows] })
        .flatMap { files, rows -> files.collect { path -> [rows[path.baseName.toInteger() - 1][0], path] } }
}

// The runs that finished fewer tasks than another. `steps` has a record of each task, led by the meta map of its run.
def lostRuns(study, steps) {
    def finished = steps.findAll { step -> step instanceof List }.countBy { step -> step[0].id }
    def most = finished.values().max() ?: 1
    return study.runs.collect { meta, _run -> meta.id }.findAll { name -> (finished[name] ?: 0) < most }
}

def skippedRuns(study, steps) {
    def cause = 'one of its tasks failed; the trace in pipeline_info names it and its work folder'
    return study.missing + lostRuns(study, steps).collectEntries { name -> [name, cause] }
}

// Where a site's config ignores errors, Nextflow would end with status 0 and no tables.
def requireResults(study, records, last) {
    return study
        .toList()
        .map { checked -> [checked] }
        .combine(records.toList().map { steps -> [steps] })
        .combine(last.toList().map { pages -> [pages] })
        .map { checked, steps, pages ->
            // A launch that is being cancelled has already shown the error of its task.
            if (!pages && !workflow.session.cancelled && !workflow.session.aborted) {
                error(withoutResults(checked ? checked[0] : null, steps))
            }
            pages
        }
}

def withoutResults(study, steps) {
    def remedy = 'The trace in pipeline_info names the failed tasks and their work folders.'
    if (!study) {
        return "No tables were made, as the check of the inputs failed. ${remedy}"
    }
    def lost = lostRuns(study, steps)
    if (!lost) {
        def names = study.runs.collect { meta, _run -> meta.id }
        return "No tables were made, as a task failed for the study, or for each of its runs (${names.join(', ')}). ${remedy}"
    }
    def hint = study.skip_failed_runs ? '' : ' Give --skip_failed_runs to finish without them.'
    return "No tables were made, as these runs were lost: ${lost.join(', ')}. ${remedy}${hint}"
}
