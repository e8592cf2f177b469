// Runs a grid: its blocks one at a time, a fiber for each thread, both in a seeded random order.
// A fiber gives way at a barrier or a warp operation. Only barriers order memory, and
// ThreadSanitizer is told of those alone.

#include <sys/mman.h>

#include <algorithm>
#include <map>
#include <numeric>
#include <random>
#include <set>
#include <vector>

#include "runtime.hpp"

#ifdef WITH_TSAN
#include <sanitizer/tsan_interface.h>
#define TSAN(code) code
#else
#define TSAN(code)
#endif

// Save the callee-saved registers and the stack pointer, and resume another stack.
extern "C" void switch_stack(void** from, void* to);
#if defined(__x86_64__)
constexpr int FRAME_WORDS = 8, ENTRY_WORD = 6;
asm(R"(.text
switch_stack:
    push %rbx; push %rbp; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi); mov %rsi, %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbp; pop %rbx
    ret)");
#else
#error "the PTX executor switches stacks on x86-64 only"
#endif

constexpr int THREADS = 256, WARP = 32;
constexpr size_t STACK_BYTES = 1 << 16;

struct Barrier {
    std::vector<int> waiting;
    char epochs[2];  // alternated, so that a thread ahead cannot lend its order to one behind
    int passed = 0;
};

Word thread_x, block_x, block_y, grid_x;
static void (*kernel)(const Word*);
static const Word* parameters;
static const char* failure;
static char* stacks;
static void *paused[THREADS], *scheduler;
TSAN(static void* fibers[THREADS]; static void* host; static char started; static char ended;)
static Barrier block_barrier, warp_barriers[THREADS / WARP];
static uint32_t offered[2][THREADS];
static std::vector<int> ready;
static int finished;
static std::minstd_rand order;

static void give_way() {
    TSAN(__tsan_switch_to_fiber(host, __tsan_switch_to_fiber_no_sync));
    switch_stack(&paused[thread_x], scheduler);
}

void fail(const char* reason) {
    failure = reason;
    for (;;) give_way();
}

static void wait_at(Barrier& barrier, size_t expected, [[maybe_unused]] bool orders_memory) {
    TSAN(char* epoch = &barrier.epochs[barrier.passed % 2]; if (orders_memory) __tsan_release(epoch));
    barrier.waiting.push_back(thread_x);
    if (barrier.waiting.size() == expected) {
        for (int thread : barrier.waiting) ready.push_back(thread);
        barrier.waiting.clear();
        ++barrier.passed;
    }
    give_way();
    TSAN(if (orders_memory) __tsan_acquire(epoch));
}

void sync_block() { wait_at(block_barrier, THREADS, true); }
void sync_warp() { wait_at(warp_barriers[thread_x / WARP], WARP, true); }

static const uint32_t* offer(uint32_t value) {
    Barrier& barrier = warp_barriers[thread_x / WARP];
    uint32_t* values = offered[barrier.passed % 2];
    values[thread_x] = value;
    wait_at(barrier, WARP, false);
    return values + thread_x / WARP * WARP;
}

Word shuffle_up(uint32_t value, uint32_t step) {
    const uint32_t* lanes = offer(value);
    return thread_x % WARP >= step ? lanes[thread_x % WARP - step] : value;
}

Word match_any(uint32_t value) {
    const uint32_t* lanes = offer(value);
    Word peers = 0;
    for (int lane = 0; lane < WARP; ++lane) peers |= Word(lanes[lane] == value) << lane;
    return peers;
}

void fill_with_garbage(char* memory, size_t size) {
    for (size_t k = 0; k < size; ++k) ((volatile char*)memory)[k] = 0x7B;
}

// A request is one warp's n-th execution of one load or store.
static std::map<std::pair<int, int>, int> executions;
static std::map<std::tuple<int, int, int>, std::set<std::pair<Word, int>>> requests;
extern "C" { Word traffic[3]; }  // requests, distinct bytes, 32-byte sectors

void record_access(int site, Word address, int size) {
    requests[{thread_x / WARP, site, executions[{thread_x, site}]++}].insert({address, size});
}

static void tally_requests() {
    for (auto& [request, accesses] : requests) {
        std::set<Word> sectors;
        for (auto [address, size] : accesses) traffic[1] += size, sectors.insert(address / 32);
        traffic[0] += 1, traffic[2] += sectors.size();
    }
    requests.clear(), executions.clear();
}

static void run_thread() {
    TSAN(__tsan_acquire(&started));
    kernel(parameters);
    TSAN(__tsan_release(&ended));
    ++finished;
    give_way();
}

static void run_block() {
    finished = 0;
    ready.clear(), block_barrier.waiting.clear();
    for (Barrier& barrier : warp_barriers) barrier.waiting.clear();
    for (int thread = 0; thread < THREADS; ++thread) {
        // Staggered, so that the tops of the stacks do not share cache sets.
        void** frame = (void**)(stacks + (thread + 1) * STACK_BYTES - thread % 64 * 64) - FRAME_WORDS;
        frame[ENTRY_WORD] = (void*)run_thread;
        paused[thread] = frame;
        ready.push_back(thread);
    }
    TSAN(__tsan_release(&started));
    while (!ready.empty() && !failure) {
        // Mostly the latest to be woken, so that a warp can run far ahead of the others.
        size_t choices = order() % 16 ? std::min<size_t>(ready.size(), WARP) : ready.size();
        std::swap(ready[ready.size() - 1 - order() % choices], ready.back());
        thread_x = ready.back();
        ready.pop_back();
        TSAN(__tsan_switch_to_fiber(fibers[thread_x], __tsan_switch_to_fiber_no_sync));
        switch_stack(&scheduler, paused[thread_x]);
    }
    TSAN(__tsan_acquire(&ended));
    if (finished < THREADS && !failure) failure = "threads wait at a barrier that others never reach";
    tally_requests();
}

// Returns null, or what went wrong.
extern "C" const char* launch(void (*entry)(const Word*), void (*poison_shared)(),
                              const Word* arguments, int blocks_x, int blocks_y, int seed) {
    if (!stacks) {
        stacks = (char*)mmap(nullptr, THREADS * STACK_BYTES, PROT_READ | PROT_WRITE,
                             MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        ready.reserve(THREADS), block_barrier.waiting.reserve(THREADS);
        for (Barrier& barrier : warp_barriers) barrier.waiting.reserve(WARP);
        TSAN(host = __tsan_get_current_fiber(); for (void*& f : fibers) f = __tsan_create_fiber(0));
    }
    kernel = entry, parameters = arguments, grid_x = blocks_x, failure = nullptr;
    order.seed(seed + 1);
    std::vector<int> blocks(blocks_x * blocks_y);
    std::iota(blocks.begin(), blocks.end(), 0);
    std::shuffle(blocks.begin(), blocks.end(), order);
    for (int block : blocks) {
        block_x = block % blocks_x, block_y = block / blocks_x;
        poison_shared();
        if (!failure) run_block();
    }
    return failure;
}
