# shellcheck shell=bash disable=SC2154 # lib.sh sets the addresses.
# The guest's half of guest-nvme.

portal=(--transport tcp --traddr "$address" --trsvcid 4420)
patient=(--reconnect-delay 1 --ctrl-loss-tmo 120)
conflict="Reservation Conflict"

# says TEXT COMMAND...: COMMAND's output must contain TEXT, whatever its status.
says() {
  local output
  output=$("${@:2}" 2>&1) || true
  [[ $output == *"$1"* ]] || fail "'${*:2}' does not say '$1' but: $output"
}

# Sets $disk, and $controller to the first of its controllers.
has_disk() {
  local disks=(/dev/nvme[0-9]n1) controllers=(/dev/nvme[0-9])
  disk=${disks[0]} controller=${controllers[0]}
  [[ -b $disk ]]
}

connect() {
  nvme connect "${portal[@]}" "${patient[@]}" --nqn "$nqn" "$@"
  await "the disk" has_disk
}

disconnect() {
  quietly nvme disconnect --nqn "$nqn"
}

reconnections() {
  dmesg | grep -c "Successfully reconnected" || true
}

has_reconnected() {
  (($(reconnections) > $1))
}

# restart STEP...: has the host run each step and start the server, and waits for Linux to return.
restart() {
  local before action
  before=$(reconnections)
  for action in "$@" serve; do on_host "$action"; done
  await "Linux to reconnect" has_reconnected "$before"
}

# region OFFSET SIZE OPTION...: writes a region in random order and sizes, and verifies it. No two
# calls write the same region, so old data cannot pass for new. With --verify_only it only reads.
region() {
  quietly fio --name=region --filename="$disk" --offset="$1M" --size="$2M" --direct=1 \
    --ioengine=libaio --iodepth=32 --rw=randwrite --bssplit=4k/40:32k/25:36k/15:256k/10:1m/10 \
    --verify=crc32c --verify_fatal=1 --verify_state_save=0 \
    --eta=never "${@:3}"
}

# with_files COMMAND...: runs COMMAND on the mounted file system.
with_files() {
  mount "$disk" /mnt
  "$@"
  umount /mnt
}

has_files() {
  local file files=(/mnt/copy-*)
  expect "files" "$1" "${#files[@]}"
  for file in "${files[@]}"; do cmp /usr/bin/fio "$file"; done
}

step "discover and connect-all"
nqn=$(nvme discover "${portal[@]}" --output-format json | jq -er '.records[0].subnqn')
nvme connect-all "${portal[@]}" "${patient[@]}"
await "the disk" has_disk
sysfs=/sys/block/${disk#/dev/}
uuid=$(<"$sysfs/uuid")
expect "size" $((1 << 21)) "$(<"$sysfs/size")"
expect "block size" 4096 "$(<"$sysfs/queue/logical_block_size")"
expect "largest transfer" 1024 "$(<"$sysfs/queue/max_hw_sectors_kb")"
expect "cache" "write through" "$(<"$sysfs/queue/write_cache")"
region 128 8
mkfs.ext4 -qF "$disk" 64M

step "log pages, features, Compare, Write Zeroes and reset"
block=(--start-block $((120 << 8)) --block-count 0)
head -c 4096 /dev/urandom >/tmp/noise
head -c 4096 /dev/zero >/tmp/zeros
quietly nvme write "$disk" "${block[@]}" --data-size 4096 --data /tmp/noise
quietly nvme compare "$disk" "${block[@]}" --data-size 4096 --data /tmp/noise
says "Compare Failure" nvme compare "$disk" "${block[@]}" --data-size 4096 --data /tmp/zeros
quietly nvme write-zeroes "$disk" "${block[@]}"
quietly nvme compare "$disk" "${block[@]}" --data-size 4096 --data /tmp/zeros
quietly nvme flush "$disk"
says "Compare Failure" nvme error-log "$controller" --log-entries 1
says "Dataset Management" nvme effects-log "$controller" --csi 0
quietly nvme changed-ns-list-log "$controller"
nvme smart-log "$controller" --output-format json |
  quietly jq -e '(.data_units_written | tonumber) >= 16 and .critical_warning == 0'
quietly nvme set-feature "$controller" --feature-id 0xf --value 20000
says 0x00004e20 nvme get-feature "$controller" --feature-id 0xf
cntlid=/sys/class/nvme/${controller#/dev/}/cntlid
before=$(<"$cntlid")
nvme reset "$controller"
[[ $(<"$cntlid") != "$before" ]] || fail "the reset made no new controller"
quietly nvme compare "$disk" "${block[@]}" --data-size 4096 --data /tmp/zeros

# This also leaves the first region clean, as a read must be to finish on a bypass path.
step "a clean restart"
restart stop_server
disconnect

copies=0
for digests in "" "--hdr-digest --data-digest"; do
  # shellcheck disable=SC2086 # It is no option or two.
  connect $digests
  for path in legacy fastpath topspin; do
    step "fio and ext4 on $path ${digests:-without digests}"
    on_host choose_path "$path"
    region 128 8 --verify_only
    on_host most_reads_took "$path" || fail "most reads did not finish on $path"
    region $((160 + 8 * copies)) 8
    copies=$((copies + 1))
    with_files cp /usr/bin/fio "/mnt/copy-$copies"
    with_files cmp /usr/bin/fio "/mnt/copy-$copies"
  done
  quietly e2fsck -fn "$disk"
  disconnect
done

step "a reservation fences a second host"
connect
first=("$controller" --namespace-id 1)
# Through the kernel's own interface, since nvme-cli 2.3 takes a second host for a duplicate.
printf '%s\n' "transport=tcp,traddr=$address,trsvcid=4420,nqn=$nqn,reconnect_delay=1,\
hostnqn=nqn.2026-12.test.guest:second,hostid=2f6d1b0e-58c4-4a7e-8a39-6c1d4e7b9a02" >/dev/nvme-fabrics
await "the second host's namespace" compgen -G '/sys/block/nvme*c1n1' >/dev/null
controllers=(/dev/nvme[0-9])
second=("${controllers[1]}" --namespace-id 1)
io=("${block[@]}" --data-size 4096 --data /tmp/noise)
quietly nvme resv-register "${first[@]}" --nrkey 1 --rrega 0
quietly nvme resv-acquire "${first[@]}" --crkey 1 --rtype 1 --racqa 0
quietly nvme write "${first[@]}" "${io[@]}"
says "$conflict" nvme write "${second[@]}" "${io[@]}"
quietly nvme compare "${second[@]}" "${io[@]}"
quietly nvme resv-register "${second[@]}" --nrkey 2 --rrega 0
quietly nvme resv-acquire "${second[@]}" --crkey 2 --prkey 1 --rtype 2 --racqa 2
quietly nvme write "${second[@]}" "${io[@]}"
says "$conflict" nvme compare "${first[@]}" "${io[@]}"
nvme resv-notif-log "$controller" --output-format json | quietly jq -e ".rn_log_type == 1"

step "the reservation outlives SIGKILL"
before=$(reconnections)
restart kill_server
await "the second host to reconnect" has_reconnected $((before + 1))
says "$conflict" nvme write "${first[@]}" "${io[@]}"
nvme resv-report "${first[@]}" --eds --output-format json |
  quietly jq -e '.rtype == 2 and [.regctlext[].rkey] == [2]'
quietly nvme resv-release "${second[@]}" --crkey 2 --rrela 1
quietly nvme write "${first[@]}" "${io[@]}"
disconnect

step "discard"
used() {
  on_host figure .used_bytes pool status demo
}
has_shrunk() {
  (($(used) < $1 - (32 << 20)))
}
connect
before=$(used)
blkdiscard --force --offset 160M --length 48M "$disk" 2>/dev/null
dd if="$disk" iflag=direct bs=1M skip=160 count=48 status=none | cmp -n 48M - /dev/zero
await "discarded space to come back" has_shrunk "$before"
with_files fstrim /mnt

step "SIGKILL during fio"
# has_taken BYTES: whether this run of the server has taken that much.
has_taken() {
  nvme smart-log "$controller" --output-format json |
    jq -e "(.data_units_written | tonumber) * 512000 >= $1" >/dev/null
}
crash=(256 64)
region "${crash[@]}" --rate=,4m &
fio=$!
await "fio to write" has_taken $((8 << 20))
restart kill_server
wait "$fio"
has_taken $((1 << 20)) || fail "fio had finished writing before the server was killed"
expect "identity" "$uuid" "$(</sys/block/"${disk#/dev/}"/uuid)"

step "two drives lost"
restart kill_server lose_two_drives
expect "the pool's state" degraded "$(on_host figure .state pool status demo)"
region "${crash[@]}" --verify_only
region 128 8 --verify_only
with_files has_files "$copies"
quietly e2fsck -fn "$disk"
region 384 8

# job NAME BYTES LOW HIGH: as for `made_load`.
job() {
  DEVICE=$disk SIZE=8M RUNTIME=2 fio --eta=never --output-format=json --output="/exchange/$1.json" "/exchange/$1.fio"
  on_host made_load "$@" || fail "$1.fio made another load than it names: $(<"/exchange/$1.json")"
}
step "the jobs in bench/fio"
job randread 8192 100 100
job seqread 65536 100 100
job mix 8192 25 55

step "Linux notices a new size"
on_host stroop lun resize demo/vol/nvme --size 2G >/dev/null
await "the disk to grow" has_size "$disk" $((2 << 30))
region 2040 8
! dmesg | grep -E 'I/O error|EXT4-fs error|digest error' || fail "the kernel saw errors"

step "native multipath rides out the loss of a path"
nvme connect --transport tcp --traddr "$second_address" "${patient[@]}" --nqn "$nqn"
await "the second path" compgen -G '/sys/block/nvme*c1n1' >/dev/null
paths=(/sys/block/nvme*c[01]n1)
echo round-robin >"/sys/block/${disk#/dev/}/device/iopolicy"
is_given_up() {
  [[ $(<"${paths[1]}/device/state") != live ]]
}
rides_out_a_cut "$disk" "${paths[@]##*/}" is_given_up
disconnect
step "passed"
