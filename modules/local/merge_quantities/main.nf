include { quote ; repeated } from '../../../functions/shell'

process mergeQuantities {
    label 'process_high'
    container "${task.ext.image_prefix}/unbraid-merge-quantities:${workflow.manifest.version}"

    input:
    path quantities, stageAs: 'run?/*', arity: '1..*'
    path entries
    path precursors, arity: '0..*'
    tuple path(samplesheet, stageAs: 'input/*'), path(fasta, stageAs: 'fasta?/*', arity: '0..*'), path(index, stageAs: 'index/*', arity: '0..*')
    val flags

    output:
    path 'results/precursors.parquet', emit: precursors
    path 'results/comparisons.tsv', emit: comparisons
    path 'results/matrices/proteins_by_sample.tsv', emit: by_sample
    path 'results/**', hidden: true, emit: results
    path 'step.json', emit: record
    path 'versions.yml', emit: versions

    script:
    """
    unbraid-merge-quantities ${quantities} --library ${entries} ${repeated('--precursors', precursors)} \\
        ${repeated('--fasta', fasta)} ${repeated('--index', index)} \\
        --samplesheet ${quote(samplesheet)} --out results --threads ${task.cpus} --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    mkdir -p results/matrices
    touch results/precursors.{parquet,tsv} results/{,matrices/}proteins.tsv versions.yml
    touch results/{comparisons,matrices/proteins_by_sample}.tsv
    echo '{}' > step.json
    """
}
