/* A stand-in for libcuda on which every kernel returns at once and computes nothing.
 *
 * Dr.Jit's real CUDA back end runs on it. That shows how much of a fit is the host's work, and it
 * yields the PTX of every kernel. benchmarks/null_cuda.py builds and loads it.
 *
 *   NULL_CUDA_PTX         the folder into which each module's PTX is written
 *   NULL_CUDA_CAPABILITY  the compute capability to report, such as 86
 */
#define _POSIX_C_SOURCE 200809L
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { SUCCESS = 0, OUT_OF_MEMORY = 2, FILE_NOT_FOUND = 301 };

/* What the host has asked for. Python reads these by name. */
long launches, copies, syncs, memsets, bytes;

/* Any pointer but NULL serves as a context, stream, event, module or function. */
static char handle;

#define DOES_NOTHING(name) int name(void) { return SUCCESS; }
#define COUNTS(name, counter) int name(void) { counter++; return SUCCESS; }
#define MAKES_HANDLE(name) int name(void **made) { *made = &handle; return SUCCESS; }
#define ANSWERS(name, type, value) int name(type *answer) { *answer = value; return SUCCESS; }

/* The one device. */

enum { MULTIPROCESSORS = 16, UNIFIED_ADDRESSING = 41, MAJOR = 75, MINOR = 76, SHARED_BYTES = 97 };

int cuDeviceGetAttribute(int *value, int attribute) {
  const char *given = getenv("NULL_CUDA_CAPABILITY");
  int capability = given ? atoi(given) : 86;
  switch (attribute) {
    case MULTIPROCESSORS: *value = 64; break;
    case UNIFIED_ADDRESSING: *value = 1; break;
    case MAJOR: *value = capability / 10; break;
    case MINOR: *value = capability % 10; break;
    case SHARED_BYTES: *value = 48 << 10; break;
    default: *value = 0;
  }
  return SUCCESS;
}

int cuDeviceGetName(char *name, int room) {
  snprintf(name, room, "Null device");
  return SUCCESS;
}

int cuOccupancyMaxPotentialBlockSize(int *blocks, int *threads) {
  *blocks = 64;
  *threads = 256;
  return SUCCESS;
}

ANSWERS(cuDriverGetVersion, int, 13000)
ANSWERS(cuDeviceGetCount, int, 1)
ANSWERS(cuDeviceGet, int, 0)
ANSWERS(cuDeviceTotalMem_v2, size_t, (size_t)8 << 30)
ANSWERS(cuEventElapsedTime, float, 0)
ANSWERS(cuPointerGetAttribute, int, 2 /* CU_MEMORYTYPE_DEVICE */)
MAKES_HANDLE(cuDevicePrimaryCtxRetain)
MAKES_HANDLE(cuStreamCreate)
MAKES_HANDLE(cuEventCreate)
MAKES_HANDLE(cuModuleGetFunction)

/* Its memory is the host's. */

int cuMemAllocHost_v2(void **memory, size_t size) {
  return posix_memalign(memory, 512, size) ? OUT_OF_MEMORY : SUCCESS;
}

int cuMemAlloc_v2(void **memory, size_t size) {
  int result = cuMemAllocHost_v2(memory, size);
  /* No kernel will write it, and the host may read a count from it. */
  if (result == SUCCESS) memset(*memory, 0, size);
  return result;
}

int cuMemFree_v2(void *memory) {
  free(memory);
  return SUCCESS;
}

int cuMemFreeHost(void *memory) { return cuMemFree_v2(memory); }

int cuMemcpyAsync(void *to, const void *from, size_t size) {
  copies++;
  bytes += size;
  memcpy(to, from, size);
  return SUCCESS;
}

int cuMemcpy(void *to, const void *from, size_t size) {
  syncs++;
  return cuMemcpyAsync(to, from, size);
}

COUNTS(cuMemsetD8Async, memsets)
COUNTS(cuMemsetD16Async, memsets)
COUNTS(cuMemsetD32Async, memsets)

/* Kernels. */

int cuModuleLoadDataEx(void **module, const char *ptx) {
  static int loaded;
  const char *folder = getenv("NULL_CUDA_PTX");
  *module = &handle;
  if (!folder) return SUCCESS;
  char path[4096];
  snprintf(path, sizeof path, "%s/%03d.ptx", folder, loaded++);
  FILE *file = fopen(path, "w");
  if (!file) return FILE_NOT_FOUND;
  fputs(ptx, file);
  fclose(file);
  return SUCCESS;
}

COUNTS(cuLaunchKernel, launches)
COUNTS(cuCtxSynchronize, syncs)
COUNTS(cuStreamSynchronize, syncs)
COUNTS(cuEventSynchronize, syncs)

/* Host callbacks take locks that their caller holds, so another thread runs them, in order. */

struct callback {
  void (*function)(void *);
  void *argument;
  struct callback *next;
};

static struct callback *first, **last = &first;
static pthread_mutex_t queue_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t queue_filled = PTHREAD_COND_INITIALIZER;

static void *run_callbacks(void *unused) {
  for (;;) {
    pthread_mutex_lock(&queue_lock);
    while (!first) pthread_cond_wait(&queue_filled, &queue_lock);
    struct callback *taken = first;
    first = taken->next;
    if (!first) last = &first;
    pthread_mutex_unlock(&queue_lock);
    taken->function(taken->argument);
    free(taken);
  }
  return unused;
}

int cuLaunchHostFunc(void *stream, void (*function)(void *), void *argument) {
  static int has_started;
  struct callback *added = malloc(sizeof *added);
  if (!added) return OUT_OF_MEMORY;
  *added = (struct callback){function, argument, NULL};
  pthread_mutex_lock(&queue_lock);
  if (!has_started) {
    pthread_t thread;
    has_started = !pthread_create(&thread, NULL, run_callbacks, NULL);
  }
  *last = added;
  last = &added->next;
  pthread_cond_signal(&queue_filled);
  pthread_mutex_unlock(&queue_lock);
  return SUCCESS;
}

/* Dr.Jit refuses a driver that lacks any of these. */

DOES_NOTHING(cuArray3DCreate_v2)
DOES_NOTHING(cuArray3DGetDescriptor_v2)
DOES_NOTHING(cuArrayCreate_v2)
DOES_NOTHING(cuArrayDestroy)
DOES_NOTHING(cuCtxEnablePeerAccess)
DOES_NOTHING(cuCtxPopCurrent_v2)
DOES_NOTHING(cuCtxPushCurrent_v2)
DOES_NOTHING(cuDeviceCanAccessPeer)
DOES_NOTHING(cuDevicePrimaryCtxRelease_v2)
DOES_NOTHING(cuEventDestroy_v2)
DOES_NOTHING(cuEventQuery)
DOES_NOTHING(cuEventRecord)
DOES_NOTHING(cuFuncSetAttribute)
DOES_NOTHING(cuGetErrorName)
DOES_NOTHING(cuGetErrorString)
DOES_NOTHING(cuGraphicsGLRegisterBuffer)
DOES_NOTHING(cuGraphicsGLRegisterImage)
DOES_NOTHING(cuGraphicsMapResources)
DOES_NOTHING(cuGraphicsResourceGetMappedPointer)
DOES_NOTHING(cuGraphicsSubResourceGetMappedArray)
DOES_NOTHING(cuGraphicsUnmapResources)
DOES_NOTHING(cuGraphicsUnregisterResource)
DOES_NOTHING(cuInit)
DOES_NOTHING(cuMemAdvise)
DOES_NOTHING(cuMemcpy2DAsync_v2)
DOES_NOTHING(cuMemcpy3DAsync_v2)
DOES_NOTHING(cuModuleLoadData)
DOES_NOTHING(cuModuleUnload)
DOES_NOTHING(cuProfilerStart)
DOES_NOTHING(cuProfilerStop)
DOES_NOTHING(cuStreamDestroy_v2)
DOES_NOTHING(cuStreamWaitEvent)
DOES_NOTHING(cuStreamWaitEvent_ptsz)
DOES_NOTHING(cuSurfObjectCreate)
DOES_NOTHING(cuSurfObjectDestroy)
DOES_NOTHING(cuTexObjectCreate)
DOES_NOTHING(cuTexObjectDestroy)
DOES_NOTHING(cuTexObjectGetResourceDesc)
