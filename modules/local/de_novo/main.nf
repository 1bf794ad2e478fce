include { repeated } from '../../../functions/shell'

process deNovo {
    tag "${meta.id}"
    label 'one_run'
    label 'process_medium'
    container "${task.ext.image_prefix}/unbraid-de-novo:${workflow.manifest.version}"

    input:
    tuple val(meta), path(spectra), path(store), path(features), path(psms, arity: '0..*')
    path index, stageAs: 'index/*', arity: '0..*'
    val flags

    output:
    tuple val(meta), path('sequenced.parquet'), emit: sequenced
    tuple val(meta), path('step.json'), emit: record
    path 'versions.yml', emit: versions

    script:
    """
    unbraid-de-novo ${spectra} ${features} ${store} ${repeated('--psms', psms)} ${repeated('--index', index)} \\
        --out sequenced.parquet --threads ${task.cpus} --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    touch sequenced.parquet versions.yml
    echo '{}' > step.json
    """
}
