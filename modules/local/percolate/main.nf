process percolate {
    label 'process_high'
    container "${task.ext.image_prefix}/unbraid-percolate:${workflow.manifest.version}"

    input:
    path scored, stageAs: 'run?/*', arity: '1..*'
    path joined, stageAs: 'joined/*', arity: '0..*'
    val flags

    output:
    path 'results/psms.parquet', emit: psms
    path 'runs/*.parquet', arity: '1..*', emit: run_psms
    path 'precursors.parquet', emit: precursors
    path 'results/{psms.parquet,mass_shifts.tsv,sites.tsv,entrapment.tsv}', emit: reported
    path 'results/**', emit: results
    path 'step.json', emit: record
    path 'versions.yml', emit: versions

    script:
    // The final precursors and proteins are those of mergeQuantities.
    """
    unbraid-percolate ${scored} ${joined} --out results --run-psms runs \\
        --threads ${task.cpus} --record . ${flags} ${task.ext.args ?: ''}
    mv results/{precursors.*,proteins.tsv} .
    """

    stub:
    """
    mkdir results runs
    touch runs/{1..${scored.size()}}.parquet
    touch precursors.parquet results/psms.parquet results/{psms,peptides,mass_shifts,sites,entrapment}.tsv versions.yml
    echo '{}' > step.json
    """
}
