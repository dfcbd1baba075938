# shellcheck shell=bash
# Shared by the tests that put a Linux guest in front of the server. Such a test has two halves.
#
# The outer half sources this file, calls `begin "$@"`, `start_server` and `run_guest SCRIPT`.
# SCRIPT runs in the guest with this file already sourced. It calls `on_host COMMAND...` to have the
# outer half run one of its functions: `on_host stroop stats --json`, `on_host kill_server`.

address=192.0.2.1 second_address=2001:db8::1

fail() {
  echo "FAILED: $*" >&2
  exit 1
}

step() {
  printf '[%3ds] %s\n' "$SECONDS" "$*"
}

# expect WHAT WANTED GOT
expect() {
  [[ $2 == "$3" ]] || fail "$1: wanted '$2', got '$3'"
}

# A pipe that stays empty. Waiting on it is a sleep that starts no program, which is dear in a guest.
exec {silence}<> <(:)

# await WHAT COMMAND...: gives COMMAND two minutes to succeed.
await() {
  local deadline=$((SECONDS + 120))
  until "${@:2}"; do
    ((SECONDS < deadline)) || fail "gave up waiting for $1"
    read -rt 0.1 -u "$silence" || true
  done
}

# ---- The outer half

# begin BINARY: restarts the calling script in a private network, and makes $scratch on tmpfs.
# The server's folder is $STROOP_DIR, and $GUEST_EXCHANGE is the guest's /exchange.
begin() {
  [[ -x ${1:-} ]] || fail "usage: $0 PATH-OF-STROOP"
  ci=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
  if [[ -z ${GUEST_NETWORK:-} ]]; then
    ((EUID == 0)) || fail "the guest tests need root on Debian"
    "$ci/linux-guest" setup
    GUEST_NETWORK=1 exec "$ci/linux-guest" net "$0" "$@"
  fi
  binary=$(realpath "$1")
  scratch=$(mktemp -d /dev/shm/stroop-guest.XXXXXX)
  export NO_COLOR=1 STROOP_DIR=$scratch/server GUEST_EXCHANGE=$scratch/exchange
  mkdir "$GUEST_EXCHANGE"
  server='' guest=''
  trap clean_up EXIT
}

clean_up() {
  local status=$?
  [[ -z $guest ]] || kill -- "-$guest" 2>/dev/null || true
  [[ -z $server ]] || kill_server
  if ((status != 0)) && [[ -f $scratch/server.log ]]; then
    echo "---- the end of the server's log" >&2
    tail -n 40 "$scratch/server.log" >&2
  fi
  rm -rf "$scratch"
}

stroop() {
  "$binary" "$@"
}

# figure FILTER ARGUMENT...: one value from the JSON that a command reports.
figure() {
  stroop "${@:2}" --json | jq -er "$1"
}

# choose_path PATH: switches the read path, and starts counting for `most_reads_took`.
choose_path() {
  stroop read-path "$1" >/dev/null
  reads_before=$(figure .reads stats)
}

most_reads_took() {
  figure .reads stats | jq -e --arg path "$1" --argjson before "$reads_before" \
    '(.[$path] - $before[$path]) * 2 > add - ($before | add)' >/dev/null
}

# start_server [OPTION...]: starts the demo, and waits until it listens for NVMe.
start_server() {
  "$binary" serve --demo --listen "$address" "$@" >>"$scratch/server.log" 2>&1 &
  server=$!
  await "the server to listen" is_listening
}

is_listening() {
  kill -0 "$server" 2>/dev/null || fail "the server has exited"
  [[ $(ss -Hltnp 'sport = 4420') == *"pid=$server,"* ]]
}

kill_server() {
  kill -KILL "$server" 2>/dev/null || true
  wait "$server" 2>/dev/null || true
  server=''
}

stop_server() {
  kill -TERM "$server"
  wait "$server" || fail "the server answered SIGTERM with status $?"
  server=''
}

# From the one to the other, whatever is sent to the second address vanishes, as on a cut cable.
cut_second_path() {
  ip address delete "$second_address/64" dev guest0
}

mend_second_path() {
  ip address add "$second_address/64" dev guest0 nodad
}

# run_guest SCRIPT: boots the guest, serves its `on_host` calls, and returns the script's status.
run_guest() {
  local exchange=$GUEST_EXCHANGE words status
  cp "$ci/lib.sh" "$exchange/lib.sh"
  cp "$1" "$exchange/test.sh"
  echo 'set -euo pipefail; . /exchange/lib.sh; trap explain EXIT; . /exchange/test.sh' >"$scratch/boot.sh"
  setsid "$ci/linux-guest" run "$scratch/boot.sh" &
  guest=$!
  while kill -0 "$guest" 2>/dev/null; do
    if [[ -f $exchange/request ]]; then
      mapfile -d '' words <"$exchange/request"
      rm "$exchange/request"
      status=0
      "${words[@]}" >"$exchange/output" || status=$?
      echo "$status" >"$exchange/reply.new"
      mv "$exchange/reply.new" "$exchange/reply"
    fi
    sleep 0.05
  done
  status=0
  wait "$guest" || status=$?
  guest=''
  return "$status"
}

# ---- The guest's half

# on_host COMMAND...: gives COMMAND's output and status. One call at a time.
on_host() {
  printf '%s\0' "$@" >/exchange/request.new
  mv /exchange/request.new /exchange/request
  await "the host to run '$*'" test -f /exchange/reply
  local status
  status=$(</exchange/reply)
  rm /exchange/reply
  [[ ! -s /exchange/output ]] || printf '%s\n' "$(</exchange/output)"
  return "$status"
}

# written DEVICE: the bytes that Linux has written to it.
written() {
  local counts
  read -ra counts <"/sys/block/${1#/dev/}/stat"
  echo $((counts[6] * 512))
}

# has_written DEVICE BYTES
has_written() {
  (($(written "$1") >= $2))
}

# await_writes DEVICE: waits for another MiB to go to it.
await_writes() {
  await "writes to $1" has_written "$1" $(($(written "$1") + (1 << 20)))
}

# has_paths COUNT: whether dm-multipath has so many that work.
has_paths() {
  [[ $(dmsetup status --target multipath | grep -oE '[0-9]+:[0-9]+ A ' | wc -l) == "$1" ]]
}

# has_size DEVICE BYTES
has_size() {
  (($(<"/sys/block/${1#/dev/}/size") * 512 == $2))
}

# rides_out_a_cut DEVICE FIRST-PATH SECOND-PATH CHECK: fio writes and verifies DEVICE while its second
# path is cut and then mended. The command CHECK says whether Linux has taken that path for lost.
rides_out_a_cut() {
  fio --name=paths --filename="$1" --offset=512M --size=16M --direct=1 --ioengine=libaio \
    --iodepth=8 --rw=randwrite --bs=32k --rate=4m --time_based --runtime=600 --verify=crc32c \
    --verify_backlog=64 --verify_fatal=1 --verify_state_save=0 --eta=never \
    --trigger-file=/tmp/enough --trigger=true --output-format=json --output=/tmp/paths.json &
  local fio=$!
  await_writes "$2"
  await_writes "$3"
  on_host cut_second_path
  await "Linux to give the path up" "$4"
  await_writes "$2"
  on_host mend_second_path
  await_writes "$3"
  touch /tmp/enough
  wait "$fio" || fail "fio met an error: $(</tmp/paths.json)"
  quietly jq -e '.jobs[0] | .error == 0 and .read.io_bytes > 0' /tmp/paths.json
}

quietly() {
  "$@" >/tmp/output 2>&1 || fail "'$*': $(</tmp/output)"
}

explain() {
  local status=$? last=$BASH_COMMAND
  ((status == 0)) && return
  echo "---- '$last' gave status $status; the end of the guest's kernel log"
  dmesg | tail -n 25
}
