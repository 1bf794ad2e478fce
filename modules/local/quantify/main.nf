include { repeated } from '../../../functions/shell'

process quantify {
    tag "${meta.id}"
    label 'one_run'
    label 'process_medium'
    container "${task.ext.image_prefix}/unbraid-quantify:${workflow.manifest.version}"

    input:
    tuple val(meta), path(store), path(features, arity: '0..*'), path(psms, arity: '0..*'), path(run_model, arity: '0..*')
    path entries
    path decoy_entries, arity: '0..*'
    val flags

    output:
    tuple val(meta), path('quantities.parquet'), emit: quantities
    tuple val(meta), path('step.json'), emit: record
    path 'versions.yml', emit: versions

    script:
    """
    unbraid-quantify ${store} --library ${entries} ${repeated('--psms', psms)} ${repeated('--features', features)} \\
        ${repeated('--run-model', run_model)} ${repeated('--decoy-entries', decoy_entries)} \\
        --out quantities.parquet --threads ${task.cpus} --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    touch quantities.parquet versions.yml
    echo '{}' > step.json
    """
}
