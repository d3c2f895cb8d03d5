/*
 * Loaded with LD_PRELOAD, this makes the C library refuse things to one process.
 * A connection turns a fault on by listing a folder that does not exist:
 *
 *	/fault/full			/dev/shm has no room, and says so
 *	/fault/filling		/dev/shm seems to have room, and then has none
 *	/fault/malloc/N		the Nth allocation from now is refused; 0 for none
 *	/fault/pending		the listing fails if that allocation is yet to come
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#define REAL(name) ((__typeof__(&name)) dlsym(RTLD_NEXT, #name))

extern void *__libc_malloc(size_t size);
extern void *__libc_calloc(size_t count, size_t size);
extern void *__libc_realloc(void *old, size_t size);

static bool full;
static bool filling;
static int	countdown;

DIR *
opendir(const char *path)
{
	if (strncmp(path, "/fault/", 7) != 0)
		return REAL(opendir) (path);

	full |= strcmp(path, "/fault/full") == 0;
	filling |= strcmp(path, "/fault/filling") == 0;
	sscanf(path, "/fault/malloc/%d", &countdown);
	errno = ENOENT;
	if (strcmp(path, "/fault/pending") == 0 && countdown > 0)
	{
		countdown = 0;
		errno = EAGAIN;
	}
	return NULL;
}

/* Otherwise /dev/shm seems large and empty, so that the machine's own does not matter */
int
statvfs(const char *path, struct statvfs *answer)
{
	int			result = REAL(statvfs) (path, answer);

	if (strcmp(path, "/dev/shm") == 0)
	{
		answer->f_blocks = 1 << 20;
		answer->f_bavail = answer->f_bfree = full ? 0 : answer->f_blocks;
	}
	return result;
}

int
posix_fallocate(int fd, off_t offset, off_t length)
{
	struct stat file;
	struct stat shm;

	if ((full || filling) && fstat(fd, &file) == 0 && stat("/dev/shm", &shm) == 0 && file.st_dev == shm.st_dev)
		return ENOSPC;
	return REAL(posix_fallocate) (fd, offset, length);
}

static bool
refuse(void)
{
	if (countdown == 0 || --countdown > 0)
		return false;
	errno = ENOMEM;
	return true;
}

void *
malloc(size_t size)
{
	return refuse() ? NULL : __libc_malloc(size);
}

void *
calloc(size_t count, size_t size)
{
	return refuse() ? NULL : __libc_calloc(count, size);
}

void *
realloc(void *old, size_t size)
{
	return refuse() ? NULL : __libc_realloc(old, size);
}
