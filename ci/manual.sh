# shellcheck shell=bash
# The guest's half of ci/manual. The guest is both the server and the host of the manual.

# page NAME: runs its commands in this shell, since later pages use what earlier ones set.
page() {
  step "$1.md"
  # shellcheck source=/dev/null
  source "/exchange/$1.sh" >>/tmp/transcript 2>&1
}

explain_manual() {
  local status=$? last=$BASH_COMMAND
  ((status == 0)) && return
  {
    sed "/files list file/d" /tmp/transcript | tail -n 30
    journalctl --no-pager --lines 30
    echo "---- '$last' gave status $status"
  } >/dev/console
}
trap explain_manual EXIT

unset -f stroop
cd /exchange || exit
# Without the other packages' lists of files and triggers, dpkg is much quicker.
mkdir -p /tmp/dpkg/{info,updates}
cp /var/lib/dpkg/status /tmp/dpkg
cp /var/lib/dpkg/info/format /tmp/dpkg/info
mount --bind /tmp/dpkg /var/lib/dpkg
echo nqn.2026-12.com.example:db1 >/etc/nvme/hostnqn
echo InitiatorName=iqn.2026-12.com.example:web1 >/etc/iscsi/initiatorname.iscsi
ip address add 192.0.2.10/32 dev lo
ip address add 198.51.100.10/32 dev lo
modprobe nvme poll_queues=1
udevadm wait --timeout 120 /dev/nvme{0..10}n1

page getting-started
quietly journalctl --unit stroop --grep 'its 4 KiB reads are polled'
status=$(</proc/"$(systemctl show --property MainPID --value stroop)"/status)
for line in $'Uid:\t'"$(id -u stroop)" $'CapBnd:\t0000000000000000' $'Seccomp:\t2'; do
  [[ $status == *"$line"* ]] || fail "the server's status lacks '$line': $status"
done
ls /usr/share/man/man1/stroop{,-pool-create}.1.gz /usr/share/zsh/vendor-completions/_stroop >/dev/null
# shellcheck source=/dev/null
source /usr/share/bash-completion/completions/stroop
COMP_WORDS=(stroop lun exp) COMP_CWORD=2
_stroop stroop exp lun
expect "the completion" export "${COMPREPLY[*]}"

page hosts
await "multipathd to join the paths" has_paths 2
# Or `pool import` would look for labels on a LUN of the very pool that it is to open.
await "udev to let go of the disk" multipath -F -v 0
quietly iscsiadm --mode node --logout
page administration
page monitoring
page api

step "the clone has the file, after all that"
stroop lun export tank/vms/db-test --nvme --any-host --json >/tmp/clone
nvme connect --transport tcp --traddr 192.0.2.10 --nqn "$(jq -r .nqn /tmp/clone)"
disk=/dev/disk/by-id/nvme-uuid.$(jq -r .uuid /tmp/clone)
udevadm wait --timeout 120 "$disk"
expect "the file" hello "$(debugfs -R 'cat greeting' "$disk" 2>/dev/null)"
nvme disconnect-all

step "the demo, as an ordinary user"
setpriv --reuid nobody --regid nogroup --clear-groups stroop serve --demo --dir /tmp/demo &>/tmp/demo.log &
demo=$!
await "the demo to start" grep -qs 'fio --name' /tmp/demo.log
quietly bash -ec "$(grep -E '^  (modprobe|nvme) ' /tmp/demo.log)"
udevadm wait --timeout 120 "$(grep -o '/dev/disk/by-id/[^ ]*' /tmp/demo.log)"
quietly bash -ec "$(grep '^  fio ' /tmp/demo.log) --size=1M"
nvme disconnect-all
kill "$demo"
wait "$demo"

step "removing the package"
quietly dpkg --purge stroop
! systemctl is-active --quiet stroop || fail "the server has outlived its package"
[[ -f /var/lib/stroop/drives.json ]] || fail "purging the package has taken the list of drives"
step "passed"
