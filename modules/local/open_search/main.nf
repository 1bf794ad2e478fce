process openSearch {
    tag "${meta.id}"
    label 'one_run'
    label 'process_medium'
    container "${task.ext.image_prefix}/unbraid-open-search:${workflow.manifest.version}"

    input:
    tuple val(meta), path(spectra)
    path index, stageAs: 'index'
    val flags

    output:
    tuple val(meta), path('candidates.parquet'), emit: candidates
    tuple val(meta), path('step.json'), emit: record
    path 'versions.yml', emit: versions

    script:
    """
    unbraid-open-search ${spectra} --index ${index} --out candidates.parquet \\
        --threads ${task.cpus} --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    touch candidates.parquet versions.yml
    echo '{}' > step.json
    """
}
