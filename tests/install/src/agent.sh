#!/bin/sh
# Runs each line that the trial sends, and answers with its output and its exit status.
until port=$(ls /dev/vport*p1 2>/dev/null); do
	sleep 1
done
exec <>"$port" >&0
while read -r line; do
	sh -ec "$line" </dev/null >/given/output 2>&1
	status=$?
	cat /given/output
	printf '\nexit status: %s\n' "$status"
done
