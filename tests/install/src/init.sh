#!/busybox sh
# The guest's first process. It starts the system on the machine's disk if there is one, and else stays in BusyBox.
set -e
/busybox mkdir -p /bin /proc /sys /given /new
/busybox --install -s /bin
export PATH=/usr/sbin:/usr/bin:/sbin:/bin

for module in /modules/*; do
	insmod "$module"
done
mount -t devtmpfs dev /dev
ip link set lo up
sh -e /network
mv /baton* /mesh.key /agent /given

if [ -b /dev/vda ]; then
	mount -t tmpfs -o mode=755 root /new
	tar -x -f /dev/vda -C /new
	mv /given /new
	printf '[Service]\nExecStart=/given/agent\n' >/new/etc/systemd/system/agent.service
	exec switch_root /new /lib/systemd/systemd --unit=agent.service
fi
mount -t proc proc /proc
mount -t sysfs sys /sys
exec /given/agent
