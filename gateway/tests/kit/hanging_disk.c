/* Preloaded into a gateway: every sync hangs for as long as the file `hang` exists in its working
 * directory. When it is the store's, which uses fdatasync, the file `hanging` appears. */

#define _GNU_SOURCE
#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>

static void wait_for_the_disk(int is_store) {
    while (access("hang", F_OK) == 0) {
        if (is_store) {
            close(open("hanging", O_CREAT | O_WRONLY, 0600));
        }
        usleep(10000);
    }
}

int fsync(int descriptor) {
    wait_for_the_disk(0);
    return (int)syscall(SYS_fsync, descriptor);
}

int fdatasync(int descriptor) {
    wait_for_the_disk(1);
    return (int)syscall(SYS_fdatasync, descriptor);
}
