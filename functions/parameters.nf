// Help for the parameters and checks of their names, from nextflow_schema.json. `unbraid check` judges the values.

include { quote } from './shell'

def groups() {
    return new groovy.json.JsonSlurper().parseText(file("${projectDir}/nextflow_schema.json", glob: false).text)['$defs']
}

// Under the strict parser, values from the command line are text, and 'false' would count as true.
def isOn(given, name) {
    def text = given[name].toString().toLowerCase()
    if (!(text in ['true', 'false'])) {
        error("--${name}: '${given[name]}' is not true or false. Correct the value.")
    }
    return text == 'true'
}

def helpText() {
    def sections = groups().values().collect { group ->
        def lines = group['properties'].collect { name, declared ->
            def choices = declared['enum'] ? " One of ${declared['enum'].findAll { choice -> choice instanceof String }.join(', ')}." : ''
            def standard = declared.containsKey('default') ? " Default: ${declared['default']}." : ''
            "  --${name.padRight(24)} ${declared.description}${choices}${standard}"
        }
        "${group.title}\n${lines.join('\n')}"
    }
    def usage = 'nextflow run . -profile docker --input samplesheet.csv --fasta proteins.fasta --outdir results'
    return "${workflow.manifest.description}\n\n  ${usage}\n\n${sections.join('\n\n')}"
}

// The fewest letters to add, drop or change, by Levenshtein's table a row at a time.
def editDistance(one, other) {
    def last = one.toList().inject((0..other.size()).toList()) { above, letter ->
        other.toList().withIndex().inject([above[0] + 1]) { row, pair ->
            row + [[row[-1] + 1, above[pair[1] + 1] + 1, above[pair[1]] + (pair[0] == letter ? 0 : 1)].min()]
        }
    }
    return last[-1]
}

// The parameter that an unknown name was probably meant for, or null. Sites' configs set names of their own.
def nearMiss(name, known) {
    // Nextflow turns --min-length into minLength.
    def plain = name.replaceAll('([a-z])([A-Z])', '$1_$2').replace('-', '_').toLowerCase()
    def ofUnbraidRun = [samplesheet: 'input', out: 'outdir', threads: 'max_cpus', memory: 'max_memory']
    def switchedOff = known.find { ours -> plain == "no_${ours}".toString() }
    def closest = known.min { ours -> editDistance(plain, ours) }
    return ofUnbraidRun[plain] ?: switchedOff ?: (editDistance(plain, closest) <= (closest.size() > 5 ? 2 : 1) ? closest : null)
}

def checkNames(given) {
    def known = groups().values().collectMany { group -> group['properties'].keySet().toList() }
    // nf-core's configs list their own parameters under one of these names, or as validation.ignoreParams.
    def listing = ['schema_ignore_params', 'validationSchemaIgnoreParams']
    def allowed = ['aws_before_site'] + listing + listing.findAll { name -> given.containsKey(name) }.collectMany { name -> given[name].toString().tokenize(',[] ') }
    def ignored = workflow.session.config.validation?.ignoreParams ?: []
    def unknown = given.keySet().findAll { name -> !(name in known + allowed + ignored) }
    unknown.each { name ->
        def meant = nearMiss(name, known)
        if (meant) {
            error("--${name} is not a parameter. Did you mean --${meant}? If your site's config needs it, add --schema_ignore_params ${name}.")
        }
    }
    if (unknown) {
        log.warn("The pipeline itself does not use ${unknown.collect { name -> '--' + name }.join(', ')}. See --help for its parameters.")
    }
}

def checkParameters(given) {
    checkNames(given)
    ['input', 'fasta', 'index', 'library'].each { name ->
        if (isOn(given, 'test_data') && given[name]) {
            error("--${name} is given, and the test profile brings its own data. Leave out one of the two.")
        }
    }
    // A settings file may ask for de novo sequencing too, which `unbraid check` will see.
    def maySequence = given.config || (given.containsKey('de_novo') && given.de_novo != null && isOn(given, 'de_novo'))
    def missing = !given.input ? 'input' : given.fasta || given.index || given.library || maySequence ? null : 'fasta'
    if (missing && !isOn(given, 'test_data')) {
        error("--${missing} is missing. Give --input with --fasta, --index or --library, or try -profile test.")
    }
}

// A launch form sends every default as if the user had chosen it, which would undo a preset, a settings file or an SDRF.
def chosenSettings(given) {
    def declared = groups().findAll { key, _group -> key.endsWith('_settings') }.collectEntries { _key, group -> group['properties'] }
    def sent = declared.findAll { name, _setting -> given.containsKey(name) && given[name] != null }
    def isForm = declared.every { name, setting -> sent.containsKey(name) || !setting['default'] }
    return sent.findAll { name, setting -> !(isForm && given[name] == setting['default']) }
}

// Only settings that were chosen become flags, so a preset or a settings file holds for the rest.
def givenFlags(given) {
    def flags = chosenSettings(given).collect { name, setting ->
        def flag = name.replace('_', '-')
        def value = given[name] instanceof List ? given[name].join(',') : given[name]
        // YAML reads on and off as true and false.
        def text = value instanceof Boolean && 'off' in (setting['enum'] ?: []) ? (value ? 'on' : 'off') : value
        setting.type == 'boolean' ? (isOn(given, name) ? "--${flag}" : "--no-${flag}") : "--${flag}=${quote(text)}"
    }
    return flags.join(' ')
}
