// `name` is quoted here, as the strict parser of Nextflow 25.04 lets a module that is included twice include no function.
process demux {
    tag "${meta.id}"
    label 'one_run'
    label 'process_medium'
    container "${task.ext.image_prefix}/unbraid-demux:${workflow.manifest.version}"

    input:
    tuple val(meta), path(features), path(store)
    val flags

    output:
    tuple val(meta), path('spectra.parquet'), emit: spectra
    path 'results/pseudo/*', hidden: true, optional: true, emit: results
    tuple val(meta), path('step.json'), emit: record
    path 'versions.yml', emit: versions

    script:
    def name = "'" + meta.id.toString().replace("'", "'\\''") + "'"
    def mzml = flags.tokenize().contains('--no-pseudo-mzml') ? '' : "--mzml results/pseudo/${name}.mzML"
    """
    unbraid-demux ${features} ${store} --out spectra.parquet ${mzml} \\
        --threads ${task.cpus} --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    def name = "'" + meta.id.toString().replace("'", "'\\''") + "'"
    """
    mkdir -p results/pseudo
    touch spectra.parquet results/pseudo/${name}.mzML versions.yml
    echo '{}' > step.json
    """
}
