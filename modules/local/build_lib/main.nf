process buildLib {
    label 'process_high'
    container "${task.ext.image_prefix}/unbraid-build-lib:${workflow.manifest.version}"

    input:
    path psms
    val flags

    output:
    path 'results/library/entries.parquet', emit: entries
    path 'results/library/decoy_entries.parquet', emit: decoy_entries
    path 'results/library/*', emit: results
    path 'step.json', emit: record
    path 'versions.yml', emit: versions

    script:
    """
    unbraid-build-lib ${psms} --out results/library \\
        --threads ${task.cpus} --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    mkdir -p results/library
    touch results/library/{library.tsv,entries.parquet,decoy_entries.parquet} versions.yml
    echo '{}' > step.json
    """
}
