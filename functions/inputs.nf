// Finding the user's files. Only Nextflow can, as they may lie in object storage.

// Why Nextflow could not bring a path into a task, or null.
def stagingFault(location, isFolder, workDir) {
    // It leaves these unescaped in the script that stages a task's files, where a shell would act on them.
    def active = location.find('[$*?{}\\p{Cntrl}]')
    if (active) {
        return "Nextflow cannot stage ${location}, as its path holds '${active}'. Rename it."
    }
    // It lists an S3 folder without quoting its path. A local folder gets to S3 under its own name.
    def inS3 = location.startsWith('s3://') ? location : workDir.startsWith('s3://') ? "${workDir}/${location.tokenize('/')[-1]}" : ''
    if (isFolder && inS3.contains(' ')) {
        return "Nextflow cannot copy the folder ${location} from S3, as its path there holds a space. Rename it."
    }
    return null
}

def stageable(location, source, isFolder) {
    def fault = stagingFault(location, isFolder, workflow.workDir.toUriString())
    if (fault) {
        error("${source}: ${fault}")
    }
    return location
}

def inputFile(name, location) {
    def path = file(stageable(location.toString(), "--${name}", name == 'index'), glob: false)
    stageable(path.toUriString(), "--${name}", name == 'index')
    if (!path.exists()) {
        error("--${name}: ${path.toUriString()} cannot be found. Check the path.")
    }
    return path
}

// A process takes an empty list for a file that is not given.
def optionalFile(name, location) {
    return location ? [inputFile(name, location)] : []
}

def matchingFiles(name, pattern) {
    def isPattern = pattern.find('[*?{]') || (pattern.contains('[') && !file(pattern, glob: false).exists())
    def found = isPattern ? files(pattern).collect { path -> path.toUriString() }.sort() : [pattern]
    if (!found) {
        error("--${name}: no file matches ${pattern}. Check the pattern.")
    }
    return found.collect { location -> inputFile(name, location) }
}

// A list, or texts joined by commas; a comma between braces belongs to a pattern.
def inputFiles(name, given) {
    def patterns = given instanceof List ? given : (given ?: '').toString().split(',(?![^{]*\\})').toList()
    def filled = patterns.collect { pattern -> pattern.toString().trim() }.findAll()
    return filled.collectMany { pattern -> matchingFiles(name, pattern) }
}

def givenDatabase(given) {
    return [
        fasta: inputFiles('fasta', given.fasta),
        entrapment_fasta: inputFiles('entrapment_fasta', given.entrapment_fasta),
        index: optionalFile('index', given.index),
        library: optionalFile('library', given.library),
        joined_library: optionalFile('joined_library', given.joined_library),
        predictions: optionalFile('predictions', given.predictions),
    ]
}

def runPath(run, samplesheet, source) {
    def location = run.file.startsWith('~/') ? System.getProperty('user.home') + run.file.substring(1) : run.file
    def isFolder = location ==~ '(?i).*(\\.d|/)'
    if (location.contains('://')) {
        stageable(location, source, isFolder)
    }
    def path = location.startsWith('/') || location.contains('://') ? file(location, glob: false) : samplesheet.parent.resolve(location).normalize()
    stageable(path.toUriString(), source, isFolder)
    return path
}

// The runs as [meta, file], and under `missing` those that are skipped as they cannot be found.
// The meta map holds only what a per-run stage depends on, so that a corrected condition repeats none of them.
def plannedRuns(plan, samplesheet, maySkip) {
    def runs = []
    def missing = [:]
    plan.runs.each { run ->
        def source = "${samplesheet.toUriString()}: row ${run.row}"
        def path = runPath(run, samplesheet, source)
        if (path.exists()) {
            runs.add([[id: run.id, acquisition: run.acquisition], path])
        }
        else {
            missing[run.id] = "${source}: ${path.toUriString()} cannot be found. Correct the path; a relative one starts at the sheet's folder.".toString()
        }
    }
    if (missing && !(maySkip && runs)) {
        error(missing.values().first())
    }
    return [runs: runs, missing: missing, skip_failed_runs: maySkip]
}
