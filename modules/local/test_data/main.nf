process testData {
    label 'process_single'
    container "${task.ext.image_prefix}/unbraid-test-data:${workflow.manifest.version}"

    output:
    path 'data', emit: folder

    script:
    """
    unbraid test-data --out data
    """

    stub:
    """
    mkdir -p 'data/tiny-diapasef.d'
    touch 'data/tiny-diapasef.d/analysis.tdf' 'data/tiny-orbitrap.mzML'
    printf '>stub\\nPEPTIDEK\\n' > data/proteins.fasta
    printf 'sample,file\\ndiapasef,tiny-diapasef.d\\norbitrap,tiny-orbitrap.mzML\\n' > data/samplesheet.csv
    """
}
