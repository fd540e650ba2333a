# shellcheck shell=dash
# Dirties several times the guest's free memory through a mount of its own server. The kernel can
# clean those pages only through that server, which must never wait for them itself.
. ./server.sh

start_server /dev/vda --create disk:2G --memory 32M
is_io_flusher "$server"
[ "$(cat "/proc/$server/oom_score_adj")" = -900 ]

nbd-client -unix $socket /dev/nbd0 -N disk -C 2
mkfs.ext4 -q /dev/nbd0
mkdir live
mount -t ext4 /dev/nbd0 live
# Three times the default. That leaves the server its --memory, and little more.
echo 60 >/proc/sys/vm/dirty_ratio
echo 50 >/proc/sys/vm/dirty_background_ratio
grep -E 'MemTotal|MemAvailable' /proc/meminfo

head -c 1048576 /dev/urandom >noise
stream() { yes noise | head -n 100 | xargs cat; }
writers=
for file in 1 2 3; do
  stream >live/$file &
  writers="$writers $!"
done
for writer in $writers; do wait "$writer"; done
umount live

mount -t ext4 /dev/nbd0 live
for file in 1 2 3; do
  [ "$(stat -c %s live/$file)" = $((100 * 1048576)) ]
  for block in 0 49 99; do dd if=live/$file bs=1M skip=$block count=1 | cmp - noise; done
done
umount live
e2fsck -fn /dev/nbd0
nbd-client -d /dev/nbd0
stop_server
