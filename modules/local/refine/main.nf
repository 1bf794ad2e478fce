process refine {
    tag "${meta.id}"
    label 'one_run'
    label 'process_medium'
    container "${task.ext.image_prefix}/unbraid-refine:${workflow.manifest.version}"

    input:
    tuple val(meta), path(candidates), path(features), path(store)
    path index, stageAs: 'index'
    path models, arity: '0..*'
    val flags

    output:
    tuple val(meta), path('refined.parquet'), emit: refined
    tuple val(meta), path('model.parquet'), emit: run_model
    tuple val(meta), path('step.json'), emit: record
    path 'versions.yml', emit: versions

    script:
    def given = models.collect { staged -> "--models ${staged}" }.join(' ')
    """
    unbraid-refine ${candidates} ${features} ${store} --index ${index} ${given} --out refined.parquet \\
        --run-model model.parquet --threads ${task.cpus} --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    touch refined.parquet model.parquet versions.yml
    echo '{}' > step.json
    """
}
