process correlateRuns {
    label 'process_medium'
    container "${task.ext.image_prefix}/unbraid-correlate-runs:${workflow.manifest.version}"

    input:
    tuple val(meta), path(spectra), path(features), path(store)
    path stores, stageAs: 'run?/*', arity: '1..*'
    val flags

    output:
    tuple val(meta), path('correlated.parquet'), emit: spectra
    path 'step.json', emit: record
    path 'versions.yml', emit: versions

    script:
    """
    unbraid-correlate-runs ${spectra} ${features} ${store} ${stores} --out correlated.parquet \\
        --threads ${task.cpus} --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    touch correlated.parquet versions.yml
    echo '{}' > step.json
    """
}
