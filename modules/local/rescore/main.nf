process rescore {
    tag "${meta.id}"
    label 'one_run'
    label 'process_medium'
    container "${task.ext.image_prefix}/unbraid-rescore:${workflow.manifest.version}"

    input:
    tuple val(meta), path(placed)
    val flags

    output:
    tuple val(meta), path('scored.parquet'), emit: scored
    tuple val(meta), path('step.json'), emit: record
    path 'versions.yml', emit: versions

    script:
    """
    unbraid-rescore ${placed} --out scored.parquet \\
        --threads ${task.cpus} --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    touch scored.parquet versions.yml
    echo '{}' > step.json
    """
}
