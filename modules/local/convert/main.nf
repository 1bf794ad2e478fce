include { quote ; repeated } from '../../../functions/shell'

process convert {
    tag "${meta.id}"
    label 'one_run'
    label 'process_low'
    container "${task.ext.image_prefix}/unbraid-convert:${workflow.manifest.version}"

    input:
    tuple val(meta), path(run, stageAs: 'input/*')
    path windows, stageAs: 'windows/*', arity: '0..*'
    val flags

    output:
    tuple val(meta), path('store.parquet'), emit: store
    tuple val(meta), path('step.json'), emit: record
    path 'versions.yml', emit: versions

    script:
    """
    unbraid-convert ${quote(run)} --name=${quote(meta.id)} ${repeated('--windows', windows)} --out store.parquet \\
        --threads ${task.cpus} --record . ${flags} ${meta.acquisition ? '--acquisition ' + meta.acquisition : ''} ${task.ext.args ?: ''}
    """

    stub:
    """
    touch store.parquet versions.yml
    echo '{}' > step.json
    """
}
