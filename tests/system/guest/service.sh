# shellcheck shell=dash
# Under the real systemd and our unit: the recipes that need a device, and a restart beneath them.
. ./server.sh
. ./systemd.sh
sudo() { "$@"; }
# The first process has loaded the module, and BusyBox's modprobe wants a folder of them.
modprobe() { :; }
rm /bin/modprobe
printf '#!/bin/sh\n' >/bin/modprobe
chmod +x /bin/modprobe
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
follow 'Growing it'
[ "$(blockdev --getsize64 /dev/nbd0)" = $((20 << 30)) ]
follow 'Putting it away'

systemctl stop varve@main
follow 'Mounting at boot'
[ "$(cat /mnt/data/after)" = after ]
systemctl restart varve@main
echo later >/mnt/data/later
systemctl stop data varve@main
[ "$(systemctl show --property Result --value data)" = success ]
[ ! -e /mnt/data/later ]
[ ! -e /sys/block/nbd0/pid ]

nbd-client -unix /run/varve/main.sock -l | grep -x data
systemctl is-active varve@main
varve check main
