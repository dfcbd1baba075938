# shellcheck shell=bash
# The guest's half of guest-fio-jobs: each job must fill its span, and then make the load it names.

# shellcheck source=ci/lib.sh
source /exchange/lib.sh

nvme connect-all -t tcp -a "$address" -s 4420
await "the namespace" test -b /dev/nvme0n1

# check JOB BYTES LOW HIGH: requests have BYTES bytes, and LOW to HIGH percent of them read.
check() {
  step "$1.fio"
  DEVICE=/dev/nvme0n1 SIZE=16M RUNTIME=3 \
    fio --output-format=json --output="/tmp/$1.json" "/exchange/$1.fio"
  jq -e --argjson bytes "$2" --argjson low "$3" --argjson high "$4" '
    .jobs as [$fill, $load]
    | ($load.read.total_ios + $load.write.total_ios) as $requests
    | (100 * $load.read.total_ios / $requests) as $reads
    | $fill.error == 0 and $load.error == 0 and $fill.write.io_bytes == 16 * 1024 * 1024
      and $load.read.io_bytes + $load.write.io_bytes == $requests * $bytes
      and $low <= $reads and $reads <= $high' "/tmp/$1.json" >/dev/null ||
    fail "$1.fio made another load than it names: $(<"/tmp/$1.json")"
}

check randread 8192 100 100
check seqread 65536 100 100
check mix 8192 30 50
nvme disconnect-all
