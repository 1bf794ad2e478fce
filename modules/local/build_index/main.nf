include { repeated } from '../../../functions/shell'

process buildIndex {
    label 'process_single_large'
    container "${task.ext.image_prefix}/unbraid-build-index:${workflow.manifest.version}"

    input:
    tuple path(fasta, stageAs: 'fasta?/*', arity: '1..*'), path(entrapment, stageAs: 'entrapment?/*', arity: '0..*')
    val flags

    output:
    path 'index', emit: index
    path 'step.json', emit: record
    path 'versions.yml', emit: versions

    script:
    """
    unbraid-build-index ${repeated('--fasta', fasta)} ${repeated('--entrapment-fasta', entrapment)} --out index \\
        --threads ${task.cpus} --memory ${task.memory.toMega()}MB --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    mkdir index
    touch index/index.json versions.yml
    echo '{}' > step.json
    """
}
