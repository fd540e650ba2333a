# shellcheck shell=dash
# The unit with settings that systemd misreads, and with things that come after it has started.
. ./systemd.sh
install_package
ip link set lo up
conf=/etc/varve/main.conf
default=/var/lib/varve/main.varve
real=/var/lib/varve/disk/real.varve
log=/tmp/log

mkdir /etc/systemd/system/varve@.service.d
printf '[Service]\nStandardError=append:%s\n' $log >/etc/systemd/system/varve@.service.d/log.conf
systemctl daemon-reload

await() { until "$@"; do sleep 0.5; done; }
stop() { systemctl stop varve@main && : >$log; }

# refused CAUSE, with the file on standard input
refused() {
  cat >$conf
  if systemctl start varve@main; then return 1; fi
  grep "$1" $log
  [ "$(systemctl show --property ActiveState --value varve@main)" = failed ]
  [ ! -e $default ]
  : >$log
}

options='OPTIONS=--create disk:8M'
printf '\357\273\277STORE=%s\n%s\n' $real "$options" | refused 'line 1.*byte-order mark'
printf '%s\nexport STORE=%s\n' "$options" $real | refused 'line 2.*export'
printf '# see C:\\\nSTORE=%s\n%s\n' $real "$options" | refused 'line 2.*backslash'
printf 'STORE=%s\351\n%s\n' $real "$options" | refused 'UTF-8'

printf 'STORE=/var/tmp/a.varve\n%s\n' "$options" >$conf
if systemctl start varve@main; then exit 1; fi
grep 'systemd deletes' $log
stop

# The disk of the store, mounted by hand on a folder that the server could write.
truncate -s 256M /var/lib/varve/image
mkfs.ext4 -q /var/lib/varve/image
mkdir /var/lib/varve/disk
chown varve /var/lib/varve/disk
mount -t ext4 /var/lib/varve/image /var/lib/varve/disk
chown varve /var/lib/varve/disk
varve format $real --size 64M --mirror /var/lib/varve/mirror
chown varve $real /var/lib/varve/mirror
printf '\357\273\277# main\r\n STORE = "%s" \r\n%s\r\n' $real "$options" >$conf
systemctl start varve@main
varve commit $real disk --label kept
stop

umount /var/lib/varve/disk
if systemctl start varve@main; then exit 1; fi
# More than the five starts that systemd allows by default.
has_retried() { [ "$(grep -c 'held a store' $log)" -gt 5 ]; }
await has_retried
[ ! -e $real ]
mount -t ext4 /var/lib/varve/image /var/lib/varve/disk
await systemctl is-active varve@main
varve stat $real disk@kept
stop

mv /var/lib/varve/mirror /var/lib/varve/away
systemctl start --no-block varve@main
await grep 'waiting.*mirror' $log
mv /var/lib/varve/away /var/lib/varve/mirror
await systemctl is-active varve@main
varve stat $real --json | grep '"degraded": *false'
stop

# These addresses are for documentation, and exist only on the guest's own loopback interface.
echo 'hosts: files' >/etc/nsswitch.conf
printf 'STORE=%s\nOPTIONS=--insecure --listen 192.0.2.1 --listen late:10810\n' $real >$conf
systemctl start varve@main
[ "$(grep -c 'until it becomes available' $log)" = 2 ]
ip address add 192.0.2.1/32 dev lo
echo '127.0.0.1 late' >/etc/hosts
await grep 'listening on 192.0.2.1:10809' $log
await grep 'listening on 127.0.0.1:10810' $log
nbd-client 192.0.2.1 -l | grep -x disk
nbd-client 127.0.0.1 10810 -l | grep -x disk
stop
