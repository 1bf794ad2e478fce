// Users' text reaches a task's script only through these.

def quote(text) {
    return "'" + text.toString().replace("'", "'\\''") + "'"
}

def repeated(option, values) {
    return values.collect { value -> "${option}=${quote(value)}" }.join(' ')
}
