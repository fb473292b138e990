#!/busybox sh
# The virtual machine's first process: makes the real machine's files its root. If it fails, the machine ends.
set -e

for module in /modules/*; do
	/busybox insmod "$module"
done
/busybox mkdir /host
/busybox mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000,cache=loose,ro host /host
/busybox mount -t devtmpfs dev /host/dev
/busybox cp /busybox /init.sh /host/dev
exec /busybox switch_root /host /dev/init.sh
