include { quote } from '../../../functions/shell'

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
    def mzml = flags.tokenize().contains('--no-pseudo-mzml') ? '' : "--mzml results/pseudo/${quote(meta.id)}.mzML"
    """
    unbraid-demux ${features} ${store} --out spectra.parquet ${mzml} \\
        --threads ${task.cpus} --record . ${flags} ${task.ext.args ?: ''}
    """

    stub:
    """
    mkdir -p results/pseudo
    touch spectra.parquet results/pseudo/${quote(meta.id)}.mzML versions.yml
    echo '{}' > step.json
    """
}
