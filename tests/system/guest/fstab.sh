# shellcheck shell=dash
# Lines of /etc/fstab are mounted at boot once their stores are there, and are clean after power-off.
#
#   fstab.sh prepare    as the first process, before systemd starts
#   fstab.sh            at the end of the boot
#   fstab.sh verify     at the end of the power-off
. ./systemd.sh
units=/etc/systemd/system

if [ "${1:-}" = prepare ]; then
  install_package
  varve format /var/lib/varve/main.varve --size 128M
  varve format '/var/lib/varve/by hand' --size 128M
  for name in main:a 'by hand:b' 'by hand:c'; do
    store=/var/lib/varve/${name%:*}
    [ -e "$store" ] || store=main
    varve create "$store" "${name#*:}" --size 32M
    varve mount "$store" "${name#*:}" /tmp/new --mkfs ext4
    varve unmount /tmp/new
  done
  chown -R varve:varve /var/lib/varve
  umount /var/lib/varve
  cat >/etc/fstab <<'TABLE'
main:a                        /srv/a      varve  defaults  0 0
/var/lib/varve/by\040hand:b   /srv/b\040b varve  noatime   0 0
/var/lib/varve/by\040hand:c   /srv/c      varve  defaults  0 0
main:missing                  /srv/none   varve  defaults  0 0
/disk                         /var/lib/varve  ext4  defaults  0 0
TABLE
  # systemd would wait for udev to announce a disk in /dev.
  cp -a /dev/vda /disk
  mkdir -p $units/test.service.d
  printf '[Unit]\nWants=remote-fs.target\nAfter=remote-fs.target\n' >$units/test.service.d/mounts.conf
  verify_at_power_off fstab.sh
  exit
fi

if [ "${1:-}" = verify ]; then
  if grep -E '/disk|/dev/nbd' /proc/mounts; then exit 1; fi
  mount -t ext4 /dev/vda /var/lib/varve
  for name in main.varve:a 'by hand:c'; do
    varve export "/var/lib/varve/${name%:*}" "${name#*:}" /tmp/raw --force
    if dumpe2fs -h /tmp/raw | grep needs_recovery; then exit 1; fi
    varve mount "/var/lib/varve/${name%:*}" "${name#*:}" /tmp/again
    [ "$(cat /tmp/again/unsynced)" = late ]
    varve unmount /tmp/again
  done
  exit
fi

while systemctl list-jobs | grep srv-; do sleep 1; done
systemctl is-active local-fs.target
systemctl is-failed srv-none.mount
server=$(systemctl show --property MainPID --value varve@main)
[ "$(stat -c %U "/proc/$server")" = varve ]
findmnt -no OPTIONS '/srv/b b' | grep noatime

# Either of these mounts may have started their server.
for folder in /srv/c '/srv/b b'; do
  unit=$(systemd-escape --path --suffix=mount "$folder")
  systemctl restart "$unit"
  touch /srv/c/alive '/srv/b b/alive'
  sync
done
systemctl restart varve@main
mount /srv/a
umount /srv/a
mount /srv/a
[ "$(grep -c /srv/a /proc/mounts)" = 1 ]

echo late | tee /srv/a/unsynced /srv/c/unsynced
systemctl poweroff
sleep 200
exit 1
