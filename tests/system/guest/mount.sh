# shellcheck shell=dash
# `varve mount` with the kernel's client and a file system of the given type.
type=$1
store=/dev/vda

logical_bytes() { varve stat $store disk --json | grep -o '"logical_bytes":[0-9]*' | head -n 1 | cut -d : -f 2; }

varve format $store
varve create $store disk --size 400M
varve mount $store disk /live --mkfs "$type"
grep "^/dev/nbd0 /live $type" /proc/mounts

# fsync reaches the store, and a snapshot without a freeze has its journal replayed.
dd if=/dev/urandom of=/live/large bs=1M count=8 conv=fsync
md5sum </live/large >large.sum
varve commit $store disk --label unfrozen
full=$(logical_bytes)
rm /live/large
echo cached >/live/note
varve commit $store disk --label frozen --freeze | grep 'Froze and thawed /live'
varve mount $store disk@unfrozen /old
md5sum </old/large | cmp - large.sum
if touch /old/new; then exit 1; fi

varve clone $store disk@frozen copy
varve mount $store copy /copy
echo changed >>/copy/note
[ "$(cat /live/note)" = cached ]
[ "$(head -n 1 /copy/note)" = cached ]
varve unmount /copy
varve unmount /old
if varve list $store | grep mount-; then exit 1; fi
if varve mount $store disk /again; then exit 1; fi

fstrim /live
[ "$(logical_bytes)" -lt $((full - (4 << 20))) ]

varve resize $store disk --size 2G
[ "$(df -m /live | awk 'NR == 2 { print $2 }')" -gt 1800 ]
varve unmount /live
if ls /sys/block/nbd*/pid || [ -e /live ] || pidof varve; then exit 1; fi
