# shellcheck shell=bash disable=SC2154 # lib.sh sets the addresses.
# The guest's half of guest-iscsi.

me=iqn.2026-12.test.guest:initiator
# The exit statuses of sg3-utils.
unit_attention=6 conflict=24

# exits STATUS COMMAND...
exits() {
  local status=0
  "${@:2}" >/tmp/output 2>&1 || status=$?
  ((status == $1)) || fail "'${*:2}' gave status $status, not $1: $(</tmp/output)"
}

node() {
  iscsiadm --mode node --targetname "$iqn" "$@"
}

# configure KEY VALUE [KEY VALUE]...
configure() {
  local settings=()
  while (($#)); do
    settings+=(--name "node.$1" --value "$2")
    shift 2
  done
  node --op update "${settings[@]}"
}

# has_disks COUNT: sets $disks, and $disk to the first of them.
has_disks() {
  disks=(/dev/sd[a-z])
  disk=${disks[0]}
  [[ -b $disk ]] && ((${#disks[@]} == $1))
}

login() {
  quietly node --login
  await "the disk" has_disks 1
}

logout() {
  quietly node --logout
}

are_logged_in() {
  ! grep -qv LOGGED_IN /sys/class/iscsi_session/*/state && sg_inq "$disk" >/dev/null
}

# restart STEP: has the host stop the server that way and start it, and waits for Linux to return.
restart() {
  on_host "$1"
  on_host serve
  await "Linux to log in again" are_logged_in
}

# region OFFSET SIZE OPTION...: writes a region in random order and sizes, and verifies it. No two
# calls write the same region, so old data cannot pass for new. With --verify_only it only reads.
region() {
  quietly fio --name=region --filename="$disk" --offset="$1M" --size="$2M" --direct=1 \
    --ioengine=libaio --iodepth=32 --rw=randwrite --blockalign=512 \
    --bssplit=512/10:4k/30:4608/10:32k/20:68k/15:256k/10:1m/5 \
    --verify=crc32c --verify_fatal=1 --verify_state_save=0 --eta=never "${@:3}"
}

used() {
  on_host figure .used_bytes pool status demo
}

# used_is TEST BYTES
used_is() {
  test "$(used)" "$1" "$2"
}

# exercise OFFSET: fio on every read path, and then a file that comes, goes and is trimmed.
exercise() {
  local path before
  for path in legacy fastpath topspin; do
    on_host choose_path "$path"
    region 128 8 --verify_only
    on_host most_reads_took "$path" || fail "most reads did not finish on $path"
  done
  region "$1" 8

  mount "$disk" /mnt
  before=$(used)
  cp /tmp/noise /mnt/noise
  umount /mnt
  mount "$disk" /mnt
  cmp /tmp/noise /mnt/noise
  await "the file to take space" used_is -gt $((before + (12 << 20)))
  before=$(used)
  rm /mnt/noise
  sync
  fstrim /mnt
  await "fstrim to give space back" used_is -lt $((before - (12 << 20)))
  umount /mnt
  quietly e2fsck -fn "$disk"
}

step "the line that the demo prints"
sed -i 's/^\(node.session.initial_login_retry_max\) = .*/\1 = 1/' /etc/iscsi/iscsid.conf
iscsid
quietly bash -c "$(on_host pasted_line)"
await "the disk" has_disks 1
sysfs=/sys/block/${disk#/dev/}
expect "size" $((1 << 21)) "$(<"$sysfs/size")"
expect "block sizes" "512 4096" "$(<"$sysfs/queue/logical_block_size") $(<"$sysfs/queue/physical_block_size")"
expect "cache" "write through" "$(<"$sysfs/queue/write_cache")"
expect "discard granularity" 4096 "$(<"$sysfs/queue/discard_granularity")"
wwid=$(<"$sysfs/device/wwid")
head -c 16M /dev/urandom >/tmp/noise
mkfs.ext4 -qF -b 4096 "$disk" 96M
region 128 8
quietly iscsiadm --mode node --logout

# The restart leaves that region clean, as a read must be to finish on a bypass path.
step "discovery, fio, ext4 and fstrim"
on_host stop_server
on_host serve
read -r portal iqn < <(iscsiadm --mode discovery --type sendtargets --portal "$address")
expect "portal" "$address:3260,1" "$portal"
login
exercise 144
logout

step "a stranger and a wrong secret are refused"
on_host require_chap iqn.2026-12.test.guest:other
exits 24 node --login
on_host has_logged "is not among the hosts"
on_host require_chap "$me"
configure session.auth.authmethod CHAP session.auth.username guest session.auth.password not-the-secret
exits 24 node --login
on_host has_logged "the CHAP user or secret is wrong"

step "one-way CHAP with MD5, and all data by R2T"
configure session.auth.password "$(</exchange/secret)" session.auth.chap_algs MD5 \
  session.iscsi.ImmediateData No session.iscsi.InitialR2T Yes
login
region 160 8
logout

step "mutual CHAP with SHA-256, and both digests"
configure session.auth.username_in stroop session.auth.password_in "$(</exchange/mutual-secret)" \
  session.auth.chap_algs SHA256 session.iscsi.ImmediateData Yes session.iscsi.InitialR2T No \
  'conn[0].iscsi.HeaderDigest' CRC32C 'conn[0].iscsi.DataDigest' CRC32C
login
expect "digests" "1 1" "$(cat /sys/class/iscsi_connection/*/{header,data}_digest | xargs)"
exercise 176

step "SIGKILL during fio"
before=$(written "$disk")
region 256 64 --rate=,8m &
fio=$!
await "fio to write" has_written "$disk" $((before + (12 << 20)))
on_host kill_server
! has_written "$disk" $((before + (60 << 20))) || fail "fio had finished writing before the server was killed"
on_host serve
wait "$fio"
expect "identity" "$wwid" "$(<"/sys/block/${disk#/dev/}/device/wwid")"
logout

step "each protocol reads what the other wrote"
nqn=$(on_host figure .nqn lun export demo/vol/iscsi --nvme --iscsi --any-host)
configure session.auth.authmethod None session.auth.username '' session.auth.password '' \
  session.auth.username_in '' session.auth.password_in ''
login
nvme connect --transport tcp --traddr "$address" --nqn "$nqn" --reconnect-delay 1
namespace=/dev/nvme0n1
await "the namespace" test -b "$namespace"
expect "identity over NVMe" "$wwid" "eui.$(tr -d - </sys/block/nvme0n1/nguid)"
# crosses WRITER READER SECTOR
crosses() {
  head -c 300K /dev/urandom >/tmp/sample
  dd if=/tmp/sample of="$1" bs=300K seek=$(($3 * 512)) oflag=direct,seek_bytes status=none
  dd if="$2" bs=300K count=1 skip=$(($3 * 512)) iflag=direct,skip_bytes status=none | cmp - /tmp/sample
}
crosses "$disk" "$namespace" 800001
crosses "$namespace" "$disk" 800004

step "a reservation fences a second host, and NVMe too"
quietly iscsiadm --mode iface --interface second --op new
quietly iscsiadm --mode iface --interface second --op update --name iface.initiatorname \
  --value iqn.2026-12.test.guest:second
quietly node --portal "$portal" --interface second --op new
quietly node --interface second --login
await "the second disk" has_disks 2
first=${disks[0]} second=${disks[1]}
write() {
  sg_raw --send 512 --infile /tmp/noise "$1" 2a 0 0 10 0 0 0 0 1 0
}
persist() {
  quietly sg_persist --no-inquiry --out "$@"
}
is_ready() {
  sg_turs "$1" >/dev/null 2>&1
}
nvme_is_fenced() {
  local output
  output=$(nvme write-zeroes "$namespace" --start-block 800000 --block-count 0 2>&1) || true
  [[ $output == *"Reservation Conflict"* ]]
}
await "the second disk to be ready" is_ready "$second"
persist --register --param-sark 0xa "$first"
persist --reserve --param-rk 0xa --prout-type 5 "$first"
exits 0 write "$first"
exits "$conflict" write "$second"
persist --register --param-sark 0xb "$second"
persist --preempt-abort --param-rk 0xb --param-sark 0xa --prout-type 5 "$second"
exits 0 write "$second"
exits "$unit_attention" write "$first"
exits "$conflict" write "$first"
nvme_is_fenced || fail "an NVMe host wrote through a SCSI reservation"

step "the reservation outlives SIGKILL"
restart kill_server
for each in "${disks[@]}"; do await "$each to be ready" is_ready "$each"; done
exits "$conflict" write "$first"
exits 0 write "$second"
await "NVMe to be fenced again" nvme_is_fenced
sg_persist --no-inquiry --read-full-status "$first" | quietly grep "guest:second,i,0x"
persist --clear --param-rk 0xb "$second"
exits 0 write "$first"
quietly nvme disconnect --nqn "$nqn"
logout

! dmesg | grep -E 'I/O error|EXT4-fs error|digest' || fail "the kernel saw errors"

step "dm-multipath rides out the loss of a path"
on_host stop_server
on_host serve --listen "$second_address"
quietly node --op delete
quietly iscsiadm --mode discovery --type sendtargets --portal "$address" --interface default
configure 'conn[0].timeo.noop_out_interval' 2 'conn[0].timeo.noop_out_timeout' 3
cat >/etc/multipath.conf <<CONFIGURATION
defaults {
  find_multipaths no
  path_grouping_policy multibus
  path_selector "round-robin 0"
  no_path_retry queue
  polling_interval 1
  fast_io_fail_tmo 1
}
CONFIGURATION
echo 'SUBSYSTEM=="scsi", ENV{SDEV_UA}=="CAPACITY_DATA_HAS_CHANGED", ATTR{rescan}="1"' \
  >/etc/udev/rules.d/90-scsi-resize.rules
modprobe -a dm-multipath dm-round-robin
SYSTEMD_LOG_LEVEL=warning /lib/systemd/systemd-udevd --daemon
multipathd -d -v 1 &
quietly node --portal "$portal" --login
await "the first path" has_disks 1
quietly node --portal "[$second_address]" --login
await "the second path" has_disks 2
is_given_up() {
  has_paths 1
}
await "multipathd to join the paths" has_paths 2
rides_out_a_cut /dev/dm-0 "${disks[@]}" is_given_up

step "Linux notices a new size"
on_host stroop lun resize demo/vol/iscsi --size 2G >/dev/null
for each in "${disks[@]}"; do await "$each to grow" has_size "$each" $((2 << 30)); done
quietly multipathd resize map dm-0
has_size /dev/dm-0 $((2 << 30)) || fail "the multipath device has not grown"
disk=/dev/dm-0
region 2040 8
step "passed"
