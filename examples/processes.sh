# shellcheck shell=bash
# What the scripts that run several servers share.

# prepare FOLDER PROGRAM...: checks for the programs, enters the folder or a temporary one, and has all that the script
# starts end with it.
prepare() {
  local program folder
  for program in "${@:2}"; do
    command -v "$program" >/dev/null || { echo "$0: $program is not on the PATH" >&2 && exit 1; }
  done
  folder=${1:-$(mktemp -d)}
  mkdir -p "$folder"
  cd "$folder" || exit
  # shellcheck disable=SC2046 # a word for each process
  trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT
  trap 'exit 0' INT TERM
}

# start NAME WORDS COMMAND...: runs the command, and returns once its log has the words.
start() {
  local name=$1 words=$2
  : >"$name.log"
  "${@:3}" >>"$name.log" 2>&1 &
  until grep -q "$words" "$name.log"; do
    kill -0 $! 2>/dev/null || { cat "$name.log" >&2 && exit 1; }
    sleep 0.1
  done
}
