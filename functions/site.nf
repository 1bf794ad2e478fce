// Checks of where the pipeline runs, and making up for what the config files read before all parameters are known.

// Nextflow reads a file given with -c after the profiles, so an AWS parameter in it comes too late for them.
def lateParameters(given, config) {
    def inEffect = [
        aws_work_dir: ['workDir', config.workDir],
        awsregion: ['aws.region', config.aws?.region],
        awscli: ['aws.batch.cliPath', config.aws?.batch?.cliPath],
        aws_spot_attempts: ['aws.batch.maxSpotAttempts', config.aws?.batch?.maxSpotAttempts],
    ]
    def late = inEffect.findAll { name, option ->
        def isGiven = given[name] != null && !(name == 'aws_spot_attempts' && given[name].toString() == '5')
        isGiven && given[name].toString() != option[1].toString()
    }
    return late.collect { name, option ->
        "--${name} is ${given[name]}, and ${option[0]} is ${option[1]}. A config file is read too late to set this parameter: give it on the command line or in a -params-file, or set ${option[0]} in that file in its place."
    }
}

def cloudFaults(given, config, profiles, workDir) {
    def executor = config.process?.executor?.toString()
    def faults = 'awsbatch' in profiles ? lateParameters(given, config) : []
    if (!(executor in ['awsbatch', 'azurebatch', 'google-batch'])) {
        return faults
    }
    if (executor == 'awsbatch' && 'awsbatch' in profiles && !(given.awsqueue && workDir.startsWith('s3://'))) {
        faults.add('The awsbatch profile needs --awsqueue, and a work directory in S3: give --aws_work_dir s3://bucket/work, -work-dir or NXF_WORK.')
    }
    if (given.image_prefix.toString().tokenize('/:')[0] == 'localhost') {
        faults.add("The images are local, and ${executor} cannot pull them. Push them, and give their --image_prefix.")
    }
    if (!isRemote(given.outdir)) {
        faults.add("--outdir ${given.outdir} is local, and the tasks run on ${executor}. Give a folder in object storage.")
    }
    return faults
}

def hasOwnArguments(name) {
    def selected = workflow.session.config.process.findAll { key, _value -> key.startsWith('withName:') && key.contains(name) }
    return selected.any { _selector, directives -> directives.ext?.args }
}

def isRemote(location) {
    return location.toString().contains('://') && !location.toString().startsWith('file:')
}

def checkSite(given) {
    def faults = cloudFaults(given, workflow.session.config, workflow.profile.tokenize(','), workflow.workDir.toUriString())
    if (faults) {
        error(faults.join('\n'))
    }
}

// The trace, the timeline and the report get their paths before a -c file can set --outdir, and are written after the
// last handler of the workflow has run. So they are moved when Nextflow exits.
def keepReportsWithResults(given) {
    def written = ['trace', 'timeline', 'report'].collect { scope -> workflow.session.config[scope]?.file?.toString() }
    def stray = written.findAll { name -> name?.startsWith('results/pipeline_info/execution_') }.collect { name -> file(name) }
    if (stray && isRemote(given.outdir)) {
        log.warn('The execution reports stay in results/pipeline_info. To publish them too, give --outdir on the command line or in a -params-file.')
    }
    else if (stray && file(given.outdir, glob: false).normalize() != file('results')) {
        def folder = file(given.outdir, glob: false).resolve('pipeline_info')
        Runtime.getRuntime().addShutdownHook(new Thread({ -> moveReports(stray, folder) }))
    }
}

def moveReports(reports, folder) {
    folder.mkdirs()
    reports.findAll { path -> path.exists() }.each { path -> path.moveTo(folder.resolve(path.name)) }
    // These two go only if they are empty.
    reports[0].parent.toFile().delete()
    reports[0].parent.parent.toFile().delete()
}
