# shellcheck shell=dash
# Powers off with file systems mounted on volumes. They must be clean and whole afterwards, and
# systemd must have been able to unmount the file system of the store.
#
#   shutdown.sh unit|hand    who starts the servers
. ./server.sh
. ./systemd.sh
store=/var/lib/varve/main.varve
units=/etc/systemd/system

# use NAME DEVICE
use() {
  mkfs.ext4 -q "$2"
  mkdir -p "/mnt/$1"
  mount -t ext4 "$2" "/mnt/$1"
  echo "$1" >"/mnt/$1/unsynced"
}

# verify STORE VOLUME
verify() {
  varve export "$1" "$2" "/tmp/$2.raw"
  dumpe2fs -h "/tmp/$2.raw" >/tmp/superblock
  if grep needs_recovery /tmp/superblock; then return 1; fi
  mount -t ext4 -o loop,ro "/tmp/$2.raw" "/mnt/$2"
  [ "$(cat "/mnt/$2/unsynced")" = "$2" ]
}

if [ "$1" = verify ]; then
  if grep -E '/dev/(vda|nbd|loop)' /proc/mounts; then exit 1; fi
  mount -t ext4 /dev/vda /var/lib/varve
  verify $store plain
  verify "$(cat /tmp/store-of-attached)" attached
  [ "$(cat /mnt/plain/farewell)" = late ]
  [ ! -s /tmp/left-without-disk ]
  # The attached device has no server, and must not wait for one.
  if dmesg | grep 'I/O error' || dd if=/dev/nbd0 of=/dev/null bs=4k count=1 iflag=direct; then exit 1; fi
  dmesg -c >/dev/null
  exit
fi

install_package
verify_at_power_off shutdown.sh
# It is slow to stop, has no file open meanwhile, and says nothing of what it needs.
cat >$units/slow.service <<'UNIT'
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStop=sh -c 'sleep 4 && echo late >/mnt/plain/farewell'
UNIT
# It stands for what provides the store's disk, and must not stop before the unit's server.
cat >$units/open-iscsi.service <<'UNIT'
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStop=-sh -c 'ps | grep "varve serv[e]" >/tmp/left-without-disk'
UNIT
systemctl daemon-reload
systemctl start slow

if [ "$1" = unit ]; then
  echo 'OPTIONS=--create plain:32M --create attached:32M' >/etc/varve/main.conf
  systemctl start open-iscsi varve@main
  socket=/run/varve/main.sock
  echo $store >/tmp/store-of-attached
else
  start_server $store --create plain:32M
  varve format /var/lib/varve/other --size 128M
  varve create /var/lib/varve/other attached --size 32M
  echo /var/lib/varve/other >/tmp/store-of-attached
fi

use attached "$(varve attach "$(cat /tmp/store-of-attached)" attached)"
if [ "$1" = unit ]; then
  # Outside a shutdown, neither of these waits for the file system or unmounts it.
  systemctl restart varve@main
  systemctl stop varve@main
  systemctl start varve@main
  grep /mnt/attached /proc/mounts
fi
nbd-client -unix $socket /dev/nbd5 -N plain
use plain /dev/nbd5
mkdir /mnt/plain/inner /mnt/again
mount -t tmpfs tmpfs /mnt/plain/inner
mount -o bind /mnt/plain /mnt/again
truncate -s 4M /mnt/plain/image
use looped /mnt/plain/image

systemctl poweroff
sleep 200
exit 1
