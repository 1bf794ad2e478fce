include { quote ; repeated } from '../../../functions/shell'

process importLibrary {
    label 'process_single_large'
    container "${task.ext.image_prefix}/unbraid-import-library:${workflow.manifest.version}"

    input:
    tuple path(library, stageAs: 'input/*'), path(fasta, stageAs: 'fasta?/*', arity: '0..*')
    val flags

    output:
    path 'entries.parquet', emit: entries
    path 'step.json', emit: record
    path 'versions.yml', emit: versions

    script:
    """
    unbraid-import-library ${quote(library)} ${repeated('--fasta', fasta)} --out entries.parquet \\
        --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    touch entries.parquet versions.yml
    echo '{}' > step.json
    """
}
