include { repeated } from '../../../functions/shell'

process adaptModels {
    label 'process_medium'
    container "${task.ext.image_prefix}/unbraid-adapt-models:${workflow.manifest.version}"

    input:
    path examples, stageAs: 'run?/*', arity: '1..*'
    path predictions, stageAs: 'input/*', arity: '0..*'
    path joined_library, stageAs: 'joined/*', arity: '0..*'
    val flags

    output:
    path 'models.parquet', emit: models
    path 'step.json', emit: record
    path 'versions.yml', emit: versions

    script:
    """
    unbraid-adapt-models ${examples} ${repeated('--predictions', predictions)} --out models.parquet \\
        ${repeated('--joined-library', joined_library)} --threads ${task.cpus} --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    touch models.parquet versions.yml
    echo '{}' > step.json
    """
}
