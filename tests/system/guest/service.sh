# shellcheck shell=dash
# Under the real systemd and our unit: the recipes that need a device, and a restart beneath them.
. ./server.sh
. ./systemd.sh
sudo() { "$@"; }
follow() { eval "$(/recipe /recipes.md "$1")"; }

install_package

follow 'Before you start'
server=$(systemctl show --property MainPID --value varve@main)
[ "$(stat -c %U "/proc/$server")" = varve ]
grep -E '^CapPrm:\s0+$' "/proc/$server/status"
grep -E '^Seccomp:\s2$' "/proc/$server/status"
is_io_flusher "$server"

systemctl reload varve@main
[ "$(systemctl show --property MainPID --value varve@main)" = "$server" ]

follow 'A file system'
follow 'Restoring one file'
[ "$(cat /mnt/data/report.txt)" = draft ]
systemctl restart varve@main
[ "$(systemctl show --property MainPID --value varve@main)" != "$server" ]
echo after >/mnt/data/after
follow 'Undoing a mistake'
[ "$(cat /mnt/data/after)" = after ]
follow 'Branching a database'
follow 'Growing it'
[ "$(df -m /mnt/data | awk 'NR == 2 { print $2 }')" -gt 19000 ]

varve unmount /mnt/data
systemctl stop varve@main
follow 'Mounting at boot'
[ "$(cat /mnt/data/after)" = after ]
umount /mnt/data
[ ! -e /sys/block/nbd0/pid ]

plugin() {
  curl --silent --fail-with-body --unix-socket /run/docker/plugins/varve.sock --data "$2" \
    "http://localhost/VolumeDriver.$1"
}
systemctl start varve-plugin@main
plugin Create '{"Name": "test", "Opts": {"from": "data@monday"}}'
plugin Mount '{"Name": "test", "ID": "a"}'
systemctl restart varve-plugin@main varve@main
[ "$(cat /var/lib/varve-plugin/mounts/test/report.txt)" = draft ]
plugin Unmount '{"Name": "test", "ID": "a"}'
plugin Remove '{"Name": "test"}'
systemctl stop varve-plugin@main varve@main

nbd-client -unix /run/varve/main.sock -l | grep -x data
systemctl is-active varve@main
varve check main
