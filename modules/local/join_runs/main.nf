include { repeated } from '../../../functions/shell'

process joinRuns {
    label 'process_medium'
    container "${task.ext.image_prefix}/unbraid-join-runs:${workflow.manifest.version}"

    input:
    tuple path(stores, stageAs: 'run?/*', arity: '1..*'), path(candidates, stageAs: 'searched?/*', arity: '1..*')
    val flags

    output:
    path 'store.parquet', emit: store
    path 'step.json', emit: record
    path 'versions.yml', emit: versions

    script:
    """
    unbraid-join-runs ${stores} ${repeated('--candidates', candidates)} --out store.parquet \\
        --threads ${task.cpus} --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    touch store.parquet versions.yml
    echo '{}' > step.json
    """
}
