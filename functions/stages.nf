// What the workflows hand to their stages, and gather from them.

// A stage gets its own flags and no others, so that -resume repeats it only when they change.
def flags(study, command) {
    return study.map { checked -> checked.plan.flags[command] }
}

def mixed(stages, output) {
    return stages.collect { stage -> stage.getProperty(output) }.inject { all, more -> all.mix(more) }
}
