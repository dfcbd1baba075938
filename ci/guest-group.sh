# shellcheck shell=bash disable=SC2154 # lib.sh sets $address.
# The guest's half of guest-group.

# connect SERVER LUN PORT DISK: Linux numbers the disks in the order in which they come.
connect() {
  nvme connect --transport tcp --traddr "$address" --trsvcid "$3" --nr-io-queues 1 \
    --nqn "$(on_host exported "$1" "$2")" >/dev/null
  await "$4" test -b "$4"
}

# during COMMAND...: the host runs it, with writes to both disks before and after. Linux counts those
# on a disk's path.
during() {
  step "$*"
  on_host "$@" >/tmp/answer
  await_writes nvme0c0n1
  await_writes nvme1c1n1
}

digest() {
  dd if="$1" bs=1M iflag=direct status=none | cksum
}

wide=/dev/nvme0n1 plain=/dev/nvme1n1 copy=/dev/nvme2n1
connect stroop wide/disk 4420 "$wide"
connect stroop a/plain/disk 4420 "$plain"
expect "where Linux splits requests" 32768 "$(</sys/block/nvme0n1/queue/chunk_sectors)"

# It reads blocks back up to 16 MiB of writes later, and so often after their part has moved.
fio --direct=1 --ioengine=libaio --iodepth=8 --rw=randwrite --bs=128k \
  --rate=8m --time_based --runtime=600 --verify=crc32c --verify_backlog=128 --verify_fatal=1 \
  --verify_state_save=0 --eta=never --trigger-file=/tmp/enough --trigger=true \
  --output-format=json --output=/tmp/fio.json \
  --name=wide --filename="$wide" --name=plain --filename="$plain" &
fio=$!
await "fio to reach every part" has_written nvme0c0n1 $((16 << 20))

during replicate one
during stroop group expand wide --pools b
during stroop group rebalance wide --wait
quietly on_host figure '.rebalance.moved_parts >= 2' group status wide
during replicate two --from one
during stroop volume move a/wide.0 c --wait
cat /tmp/answer
during stroop volume move a/plain b --wait
cat /tmp/answer
for path in nvme0c0n1 nvme1c1n1; do
  await "fio to verify what it wrote meanwhile" has_written "$path" $(($(written "$path") + (17 << 20)))
done
touch /tmp/enough
wait "$fio" || fail "fio met an error: $(</tmp/fio.json)"
quietly jq -e '.jobs | length == 2 and all(.error == 0 and .read.io_bytes > 0)' /tmp/fio.json
expect "lost connections" 0 "$(dmesg | grep -ci reconnect || true)"

step "the second server has the same bytes"
on_host replicate three --from two
connect far far/copy/disk 4421 "$copy"
expect "the replica's digest" "$(digest "$wide")" "$(digest "$copy")"
on_host have_same_snapshots one two
step "done"
