# shellcheck shell=dash
# `varve attach` and `detach`, with all that can happen to the server in between.
. ./server.sh
store=/dev/vda

# refused WORDS COMMAND...
refused() {
  words=$1
  shift
  if "$@" 2>message; then exit 1; fi
  grep -F "$words" message
}
eventually() { until "$@"; do sleep 0.2; done; }
has_size() { [ "$(blockdev --getsize64 "$1")" = "$2" ]; }
write_to() { dd if=noise of="$1" bs=4k count=1 oflag=direct; }
attach_in_foreground() {
  : >device
  varve attach $store "$@" --foreground >device 2>log &
  keeper=$!
  eventually grep /dev/nbd device
  device=$(cat device)
}
expect_disconnected() {
  if wait "$keeper"; then exit 1; fi
  grep "$1" log
  if write_to "$device"; then exit 1; fi
}

head -c 1048576 /dev/urandom >noise
varve format $store
varve create $store disk --size 64M
varve create $store raw --size 1M
refused sudo /bin/setpriv --reuid 1000 varve attach $store disk
refused "no export 'typo'" varve attach $store typo
refused 'not a whole NBD device' varve detach $store

: Without a server, one runs for as long as the device is attached
device=$(varve attach $store disk)
mkfs.ext4 -q "$device"
varve detach "$device"
start_server $store

: A free device is found beside one that nbd-client has, and a snapshot is read-only
nbd-client -unix $socket /dev/nbd0 -N raw
live=$(varve attach $store disk --timeout 5s)
[ "$live" != /dev/nbd0 ]
refused nbd-client varve detach /dev/nbd0
nbd-client -d /dev/nbd0
varve list $store | grep -E '\(varve\) +disk +5 '
mkdir live
mount -t ext4 "$live" live
refused mounted varve detach "$live"
varve commit $store disk
attach_in_foreground disk@hce
[ "$(blockdev --getro "$device")" = 1 ]
head -c 1048576 "$device" >snapshot.start

: A mounted file system outlasts two restarts under load
(for file in $(seq 8); do dd if=noise of="live/$file" bs=64k conv=fsync 2>/dev/null; done) &
writer=$!
for file in 2 5; do
  eventually test -e live/$file
  stop_server
  start_server $store
done
wait $writer

: An exclusive volume has one device that writes
varve set $store disk --exclusive on
refused '(varve) of local:root has it' varve attach $store disk
reader=$(varve attach $store disk --read-only)
varve detach "$reader"

: It stays with its volume when another takes the name
varve rename $store disk renamed
varve create $store disk --size 64M
stop_server
start_server $store
dd if=noise of=live/after-rename conv=fsync
varve list $store | grep -E '^disk +64 MiB +0 B '
varve remove $store disk
varve rename $store renamed disk

: The device and its file system grow with the volume
varve resize $store disk --size 128M
eventually has_size "$live" $((128 << 20))
resize2fs "$live"
dd if=noise of=live/last conv=fsync
umount live
e2fsck -fn "$live"
mount -t ext4 "$live" live
for file in $(seq 8) after-rename last; do cmp noise "live/$file"; done
umount live
varve detach "$live"
if dmesg -c | grep 'I/O error'; then exit 1; fi

: After a crash a snapshot is served again, but a writable device is disconnected
snapshot=$device
mv log snapshot.log
attach_in_foreground raw
write_to "$device"
kill -9 "$server"
wait "$server" || :
varve set $store raw --compress none
start_server $store
expect_disconnected crashed
echo 3 >/proc/sys/vm/drop_caches
head -c 1048576 "$snapshot" | cmp - snapshot.start
varve detach "$snapshot"

: So is one whose volume is rolled back, or whose server stays away
attach_in_foreground raw
varve rollback $store raw --force
expect_disconnected 'rolled back'
varve set $store raw --exclusive on
attach_in_foreground raw
varve evict $store raw
expect_disconnected 'taken over'
attach_in_foreground raw --reconnect-wait 1s
stop_server
expect_disconnected 'has been unreachable'
dmesg -c >/dev/null

rmmod nbd
refused 'no nbd module' varve attach $store disk
