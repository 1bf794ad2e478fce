process trace4d {
    tag "${meta.id}"
    label 'one_run'
    label 'process_medium'
    container "${task.ext.image_prefix}/unbraid-trace4d:${workflow.manifest.version}"

    input:
    tuple val(meta), path(store)
    val flags

    output:
    tuple val(meta), path('features.parquet'), emit: features
    tuple val(meta), path('step.json'), emit: record
    path 'versions.yml', emit: versions

    script:
    """
    unbraid-trace4d ${store} --out features.parquet \\
        --threads ${task.cpus} --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    touch features.parquet versions.yml
    echo '{}' > step.json
    """
}
