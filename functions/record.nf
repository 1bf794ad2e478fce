// run.json, from the plan and the step.json of every task.

include { skippedRuns } from './runs'

// JsonSlurper fills a map when it is first read. Operators that read one at the same moment can find it half empty,
// and a process whose value is null waits for ever.
def filled(value) {
    if (value instanceof Map) {
        return value.collectEntries { key, inner -> [(key): filled(inner)] }
    }
    return value instanceof List ? value.collect { inner -> filled(inner) } : value
}

def readJson(path) {
    return filled(new groovy.json.JsonSlurper().parseText(path.getText('UTF-8')))
}

def readStep(step) {
    return step instanceof List ? readJson(step[1]) + [run: step[0].id] : readJson(step)
}

// Each line begins with its time, so the tasks' lines sort into one log.
def studyLog(steps) {
    return steps.collectMany { step -> readStep(step).log ?: [] }.sort { line -> line.take(19) }.join('\n') + '\n'
}

def studyRecord(study, steps) {
    def order = study.plan.flags.keySet().toList()
    def stages = steps.collect { step -> readStep(step).findAll { name, _value -> name != 'log' } }
    def skipped = skippedRuns(study, steps)
    def record = study.plan.record + [
        versions: study.plan.record.versions + [nextflow: workflow.nextflow.version.toString()],
        design: study.plan.record.design.findAll { name, _design -> !skipped.containsKey(name) },
        skipped_runs: skipped,
        runs: study.runs.findAll { meta, _run -> !skipped.containsKey(meta.id) }.collectEntries { meta, run -> [meta.id, run.toUriString()] },
        fasta: study.fasta.collect { path -> path.toUriString() },
        entrapment_fasta: study.entrapment_fasta.collect { path -> path.toUriString() },
        index: study.index ? study.index[0].toUriString() : null,
        library: study.library ? study.library[0].toUriString() : null,
        joined_library: study.joined_library ? study.joined_library[0].toUriString() : null,
        predictions: study.predictions ? study.predictions[0].toUriString() : null,
        seconds: java.time.Duration.between(workflow.start, java.time.OffsetDateTime.now()).toMillis() / 1000,
        stages: stages.findAll { step -> !skipped.containsKey(step.run) }.sort { a, b -> order.indexOf(a.stage) <=> order.indexOf(b.stage) ?: a.run <=> b.run },
    ]
    return groovy.json.JsonOutput.prettyPrint(groovy.json.JsonOutput.toJson(record)) + '\n'
}

def warnOfSkipped(record) {
    new groovy.json.JsonSlurper().parseText(record).skipped_runs.each { name, cause -> log.warn("${name} is left out of the study: ${cause}") }
}
