process unimodPTM {
    tag "${meta.id}"
    label 'one_run'
    label 'process_low'
    container "${task.ext.image_prefix}/unbraid-unimod-ptm:${workflow.manifest.version}"

    input:
    tuple val(meta), path(refined), path(features), path(store)
    val flags

    output:
    tuple val(meta), path('placed.parquet'), emit: placed
    tuple val(meta), path('step.json'), emit: record
    path 'versions.yml', emit: versions

    script:
    """
    unbraid-unimod-ptm ${refined} ${features} ${store} --out placed.parquet \\
        --threads ${task.cpus} --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    touch placed.parquet versions.yml
    echo '{}' > step.json
    """
}
