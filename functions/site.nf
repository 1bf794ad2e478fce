// Checks of where the pipeline runs, and making up for what the config files read before all parameters are known.

// Nextflow reads a file given with -c after the profiles, so the AWS parameters in it come too late for the awsbatch
// profile. Its executor reads them only when the first process is called, so they can still be put in place.
// An option that no longer has the profile's fallback was set by name, and wins.
def applyAwsOptions(given, aws) {
    aws.region = aws.region ?: given.awsregion
    if (given.awscli && aws.batch.cliPath == '/opt/aws-cli/bin/aws') {
        aws.batch.cliPath = given.awscli.toString()
    }
    if (given.aws_spot_attempts != null && aws.batch.maxSpotAttempts == 5) {
        aws.batch.maxSpotAttempts = given.aws_spot_attempts as Integer
    }
    return aws
}

def applyAwsParameters(given) {
    def session = workflow.session
    applyAwsOptions(given, session.config.aws)
    if (given.aws_work_dir && session.config.workDir.toString() == (System.getenv('NXF_WORK') ?: 'work')) {
        session.setWorkDir(file(given.aws_work_dir.toString(), glob: false))
        workflow.setWorkDir(session.workDir)
    }
}

def cloudFaults(given, config, profiles, workDir) {
    def executor = config.process?.executor?.toString()
    def faults = []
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
    if ('awsbatch' in workflow.profile.tokenize(',')) {
        applyAwsParameters(given)
    }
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
