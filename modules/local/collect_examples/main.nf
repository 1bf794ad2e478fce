process collectExamples {
    tag "${meta.id}"
    label 'one_run'
    label 'process_low'
    container "${task.ext.image_prefix}/unbraid-collect-examples:${workflow.manifest.version}"

    input:
    tuple val(meta), path(candidates), path(features), path(store)
    val flags

    output:
    tuple val(meta), path('examples.parquet'), emit: examples
    tuple val(meta), path('step.json'), emit: record
    path 'versions.yml', emit: versions

    script:
    """
    unbraid-collect-examples ${candidates} ${features} ${store} --out examples.parquet \\
        --threads ${task.cpus} --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    touch examples.parquet versions.yml
    echo '{}' > step.json
    """
}
