#!/bin/sh
# usage: ordinary_work.sh prepare DIR INNER | work SERVER VERSION
#
# `prepare` fills a server's directories. `work` mounts them in a guest, and prints each step
# with its output and its status, in words that do not depend on the server.
# shellcheck disable=SC2016 # Steps are expanded when they run.
set -eu

if [ "$1" = prepare ]; then
    chmod 777 "$3"
    cd "$2"
    mkdir -p data/in/inner data/shared data/many sets/v7 sets/team/corpus
    setfacl -d -m u::rwx,g::rwx,o::rx,u:5:rwx data/shared
    (cd data/many && seq 1000 1299 | xargs touch)
    cd sets
    echo seven >v7/file
    echo corpus >team/corpus/file
    touch lock
    ln -s v7 latest
    chown 1000:1000 team
    chmod 750 team
    mkfifo -m 666 fifo
    mknod -m 666 null c 1 3
    exit
fi

server=$2 version=$3
step() {
    echo "> $1"
    (eval "$1") 2>&1 || echo "status $?"
}
attach() { mount.nfs "$server:/srv/$1" "$2" -o "vers=${3:-$version}"; }
user() { /files/setpriv --reuid 5 --regid 5 --groups 9 /bin/sh -c "$1"; }
show() { stat -c '%n %F %a %u:%g %h %s' "$@"; }
# A directory's size is its file system's affair.
modes() { stat -c '%n %a %u:%g' "$@"; }
io() { /files/xfs_io "$@"; }

# The mount on /other has another version, so it is another client.
mkdir -p /other /sets /part
attach data /mnt
attach data /other "$([ "$version" = 3 ] && echo 4.1 || echo 3)"
attach sets /sets
mkdir -m 1777 "/mnt/$version"
cd "/mnt/$version"
other=/other/$version
export other

step 'echo one > a; echo two >> a; cat a; truncate -s 2 a; truncate -s 5 a; od -c a; show a'
step 'set -C; echo new > exclusive; show exclusive; echo again > exclusive'
step 'chmod 640 a; chown 5:9 a; touch -d "2001-02-03 04:05:06" a; show a; stat -c "%X %Y" a'
step 'ln a hard; ln -s a soft; readlink soft; show hard soft; mv hard a; rm hard soft; show a'
step 'mkdir -p d/e full/f; rmdir d; mkdir d; mv -T d full; mv d d/e; rm d; mv d full; find full | sort'
step 'long=$(printf %0255d 0); touch $long "é ü" $(printf "\377"); ls | md5sum; touch ${long}0'
step 'ls ../many | md5sum; ls -l ../many | wc -l; stat -f -c %l .'
step 'echo far | dd of=sparse bs=1M seek=5000 status=none; show sparse; tail -c 4 $other/sparse; rm sparse'
step 'cp /files/flock program; ./program -V; cmp /files/flock $other/program'
step 'dd if=/bin/busybox of=direct bs=64k count=4 oflag=direct status=none; md5sum direct; cd $other; md5sum direct'

step 'io -f -c "pwrite -q 0 256k" -c fsync -c "fpunch 64k 64k" -c "seek -a -r 0" holes; md5sum holes'
step 'io -c "falloc 256k 64k" -c "falloc -k 320k 64k" -c "fzero 0 4k" holes; show holes'
step 'io -f -c "copy_range -l 256k holes" copy; md5sum copy; io -f -c "reflink holes" clone'
step '/files/setfattr -n user.sky -v red a; /files/getfattr -d a; /files/getfattr -n user.sea a'
step '/files/setfattr -x user.sky a; /files/setfattr -x user.sky a; /files/setfattr -n trusted.sky -v red a'
step '/files/setfacl -m u:6:r a; /files/getfacl -n a; show a'
step 'umask 077; touch ../shared/$version; mkdir ../shared/$version.d; touch private; modes ../shared/$version* private'

step 'user "cat private; rm -f private; chmod 777 private; touch mine; chown 6 mine; chgrp 9 mine"; show mine'
step 'mkdir -m 2777 group; chgrp 9 group; user "touch group/file; mkdir group/dir"; modes group/*'
step 'touch setuid; chmod 6777 setuid; user "echo x >> setuid"; cd $other; modes setuid'
step 'user "umask 777; exec 5> locked; echo written >&5; exec 5>&-; cat locked"; cat locked'
step 'mkfifo fifo; exec 5<> fifo; echo the FIFO opened >&5; head -n 1 <&5; mknod zero c 1 5; od -N 2 zero'

step 'echo removed > open; exec 5< open; rm open; cat <&5'
step 'echo still the old version > shard; exec 5< shard; echo new > $other/.shard; mv $other/.shard $other/shard
    echo 1 > /proc/sys/vm/drop_caches; [ $version = 3 ] || cat <&5; exec 5<&-; cat $other/shard'
step 'exec 5<> lock; /files/flock 5; /files/flock -n $other/lock echo both; echo $?
    /files/flock -s 5; /files/flock -sn $other/lock echo shared; /files/flock -u 5; /files/flock -n $other/lock echo free'

step 'ls -l ../in | wc -l; echo inner > ../in/inner/$version; show ../in/inner/$version; mv a ../in/inner/$version.a
    ln private ../in/inner/link; rmdir ../in/inner'
step 'cd /sets; /files/flock -s lock echo locked; touch lock; touch new; rm -f lock; mkdir new; ls team'
step 'cd /sets; exec 5<> fifo; echo x > null; echo opened'
step 'attach sets/latest /part && cat /part/file && umount /part'
step 'attach sets/team/corpus /part 2> /dev/null && cat /part/file && umount /part'

cd /
awk '$3 ~ /^nfs4?$/ {print $2}' /proc/mounts | sort -r | xargs umount
echo unmounted
