include { quote ; repeated } from '../../../functions/shell'

process check {
    label 'process_single'
    container "${task.ext.image_prefix}/unbraid-check:${workflow.manifest.version}"

    input:
    tuple path(samplesheet, stageAs: 'input/*'), path(fasta, stageAs: 'fasta?/*', arity: '0..*'), path(entrapment, stageAs: 'entrapment?/*', arity: '0..*'), path(index, stageAs: 'index/*', arity: '0..*'), path(library, stageAs: 'library/*', arity: '0..*'), path(predictions, stageAs: 'predictions/*', arity: '0..*'), path(joined_library, stageAs: 'joined/*', arity: '0..*')
    path settings, stageAs: 'config/*', arity: '0..*'
    val flags

    output:
    path 'plan.json', emit: plan
    path 'messages.txt', emit: messages

    script:
    """
    unbraid check ${quote(samplesheet)} ${repeated('--fasta', fasta)} ${repeated('--entrapment-fasta', entrapment)} \\
        ${repeated('--index', index)} ${repeated('--library', library)} ${repeated('--config', settings)} \\
        ${repeated('--predictions', predictions)} ${repeated('--joined-library', joined_library)} \
        --out plan.json ${flags} 2>&1 | tee messages.txt >&2
    """

    // A stub run needs the real plan, and Nextflow 24.10.0 fails on a process that has no stub.
    stub:
    """
    unbraid check ${quote(samplesheet)} ${repeated('--fasta', fasta)} ${repeated('--entrapment-fasta', entrapment)} \\
        ${repeated('--index', index)} ${repeated('--library', library)} ${repeated('--config', settings)} \\
        ${repeated('--predictions', predictions)} ${repeated('--joined-library', joined_library)} \
        --out plan.json ${flags} 2>&1 | tee messages.txt >&2
    """
}
