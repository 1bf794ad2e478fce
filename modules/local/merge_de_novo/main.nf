process mergeDeNovo {
    label 'process_single_large'
    container "${task.ext.image_prefix}/unbraid-merge-de-novo:${workflow.manifest.version}"

    input:
    path sequenced, stageAs: 'run?/*', arity: '1..*'
    val flags

    output:
    path 'results/denovo.parquet', emit: denovo
    path 'results/*.tsv', emit: results
    path 'step.json', emit: record
    path 'versions.yml', emit: versions

    script:
    """
    unbraid-merge-de-novo ${sequenced} --out results --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    mkdir results
    touch results/denovo{.parquet,.tsv,_gapped.tsv} versions.yml
    echo '{}' > step.json
    """
}
