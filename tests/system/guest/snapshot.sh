# shellcheck shell=dash
# A file system of the given type is made, filled, committed while mounted, and changed. Its
# snapshot shows the old files, and both pass fsck. An image that is exported to it is durable.
. ./server.sh
type=$1

check_file_system() {
  case $type in
    ext4) e2fsck -fn "$1" ;;
    xfs) xfs_repair -n "$1" ;;
    btrfs) btrfs check --readonly --check-data-csum "$1" ;;
  esac
}

list_files() { (cd "$1" && find . -type f | sort | xargs md5sum); }

varve format /dev/vda
varve create /dev/vda disk --size 400M
start_server /dev/vda
nbd-client -unix $socket /dev/nbd0 -N disk -C 2
"mkfs.$type" -q /dev/nbd0
mkdir live old
mount -t "$type" /dev/nbd0 live

mkdir live/small
head -c 300000 /bin/busybox | split -b 3001 - live/small/
cp /bin/busybox live/program
head -c 3000000 /dev/urandom >live/noise
list_files live >old.list
fsfreeze --freeze live
varve commit /dev/vda disk --label filled
fsfreeze --unfreeze live

rm live/small/a* live/program
dd if=/dev/urandom of=live/noise bs=1000 seek=777 count=500 conv=notrunc
echo new >live/new
sync
fstrim live
list_files live >new.list
cmp -s old.list new.list && exit 1

nbd-client -unix $socket /dev/nbd1 -N disk@filled -readonly
case $type in
  ext4) mount -t ext4 -o ro /dev/nbd1 old ;;
  xfs) mount -t xfs -o ro,nouuid,norecovery /dev/nbd1 old ;;
  # This kernel takes two btrfs devices of one UUID for the same file system.
  btrfs) umount live && mount -t btrfs -o ro /dev/nbd1 old ;;
esac
list_files old | cmp - old.list
umount old
[ "$type" = btrfs ] || umount live

if [ "$type" = xfs ]; then
  # A frozen XFS still has a log to replay, which needs a writable copy.
  nbd-client -d /dev/nbd1
  varve clone /dev/vda disk@filled copy
  nbd-client -unix $socket /dev/nbd2 -N copy
  mount -t xfs /dev/nbd2 old
  umount old
  check_file_system /dev/nbd2
  nbd-client -d /dev/nbd2
else
  check_file_system /dev/nbd1
  nbd-client -d /dev/nbd1
fi

nbd-client -d /dev/nbd0
stop_server
start_server /dev/vda
nbd-client -unix $socket /dev/nbd0 -N disk -block-size 512
check_file_system /dev/nbd0
mount -t "$type" /dev/nbd0 live
list_files live | cmp - new.list

# A commit without a freeze shows what a power cut would leave of the files that `export` made.
head -c 300000 /dev/urandom >image
varve import /dev/vda small image
varve export /dev/vda small live/exported
varve export /dev/vda small live/new --force
varve commit /dev/vda disk --label cut
umount live
nbd-client -d /dev/nbd0
varve clone /dev/vda disk@cut cut
nbd-client -unix $socket /dev/nbd0 -N cut
mount -t "$type" /dev/nbd0 live
cmp image live/exported
cmp image live/new
umount live
nbd-client -d /dev/nbd0
stop_server
