process report {
    label 'process_single_large'
    container "${task.ext.image_prefix}/unbraid-report:${workflow.manifest.version}"

    input:
    path precursors
    path tables, arity: '0..*'
    path study
    val flags

    output:
    path 'results/report.html', emit: page
    path 'results/*.{tsv,md}', emit: results
    path 'step.json', emit: record
    path 'versions.yml', emit: versions

    script:
    // Each table goes to the option of its own name.
    def options = tables.collect { table -> "--${table.baseName.replace('_', '-')} ${table}" }.join(' ')
    """
    unbraid-report ${precursors} ${options} --run-json ${study} --out results/report.html \\
        --warnings results/warnings.tsv --multiqc results/unbraid_mqc.tsv --threads ${task.cpus} \\
        --methods results/methods.md --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    mkdir results
    touch results/{report.html,warnings.tsv,methods.md,unbraid_mqc.tsv} versions.yml
    echo '{}' > step.json
    """
}
