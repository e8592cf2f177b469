// One pass of a stable radix sort over a tile of (key, row) pairs, held in registers.
// A warp holds a contiguous run of the tile, striped across its lanes, so loads coalesce.
// Slots past the end hold PADDING, which stability keeps at the end.

constexpr int ITEMS = 8;
constexpr int TILE = THREADS * ITEMS;
constexpr int DIGIT_BITS = 8;
constexpr int DIGITS = 1 << DIGIT_BITS;
[[maybe_unused]] constexpr int PASSES = 32 / DIGIT_BITS;
constexpr unsigned PADDING = 0xFFFFFFFFu;
static_assert(DIGITS == THREADS, "thread t keeps the count of digit t");

__device__ inline unsigned digit_of(unsigned key, int pass) {
    return (key >> (pass * DIGIT_BITS)) % DIGITS;
}

// A slot for each of a thread's items. Two share a register, since registers limit how many blocks run.
struct Places {
    unsigned pairs[ITEMS / 2] = {};

    __device__ void add(int item, unsigned amount) { pairs[item / 2] += amount << item % 2 * 16; }
    __device__ unsigned of(int item) const { return pairs[item / 2] >> item % 2 * 16 & 0xFFFF; }
};

struct Tile {
    unsigned keys[ITEMS];
    int rows[ITEMS];
    int n_items;  // for each thread; fewer than ITEMS spreads a short tile over all the warps
    int first;    // this thread's first slot
    int n_held;   // how many of its slots lie before the end

    __device__ explicit Tile(int size) : n_items((size + THREADS - 1) / THREADS) {
        first = warp_id() * n_items * WARP + lane_id();
        n_held = min(n_items, (size - first + WARP - 1) / WARP);
    }

    __device__ int slot(int item) const { return first + item * WARP; }
    __device__ bool holds(int item) const { return item < n_held; }

    // Read this thread's slots of an array. Nothing here uses what it reads, so all the loads are in
    // flight together. A store between two loads would make the second wait for the first.
    template <class Stored, class Item>
    __device__ void load(const Stored* array, Item* items, Item padding = 0) const {
        array += first;
#pragma unroll
        for (int i = 0; i < ITEMS; ++i) items[i] = holds(i) ? array[i * WARP] : padding;
    }

    // Sort by one digit. Thread t gets back the slot at which digit t starts.
    __device__ unsigned sort_pass(int pass) {
        __shared__ unsigned counts[WARPS][DIGITS];
        Places places;
#pragma unroll
        for (int digit = lane_id(); digit < DIGITS; digit += WARP) counts[warp_id()][digit] = 0;
        __syncwarp();
        rank_within_warp(counts[warp_id()], pass, places);
        __syncthreads();
        unsigned start = counts_to_starts(counts);
        __syncthreads();
#pragma unroll
        for (int i = 0; i < ITEMS; ++i)
            if (i < n_items) places.add(i, counts[warp_id()][digit_of(keys[i], pass)]);
        exchange(places);
        return start;
    }

    // Shared memory for a word of every slot. Between sorts, and barriers, a caller may borrow it.
    __device__ static uint2* exchange_space() {
        __shared__ uint2 pairs[TILE];
        return pairs;
    }

  private:
    __device__ void rank_within_warp(unsigned* counts, int pass, Places& places) const {
#pragma unroll
        for (int i = 0; i < ITEMS; ++i) {
            if (i >= n_items) continue;
            unsigned digit = digit_of(keys[i], pass);
            unsigned peers = __match_any_sync(ALL_LANES, digit);
            unsigned peers_before = __popc(peers & ((1u << lane_id()) - 1));
            const unsigned place = counts[digit] + peers_before;
            places.add(i, place);
            __syncwarp();
            if (peers_before == 0) counts[digit] = place + __popc(peers);
            __syncwarp();
        }
    }

    __device__ static unsigned counts_to_starts(unsigned (*counts)[DIGITS]) {
        unsigned count = 0, total;
#pragma unroll
        for (int warp = 0; warp < WARPS; ++warp) count += counts[warp][threadIdx.x];
        unsigned start = exclusive_scan(count, total), next = start;
#pragma unroll
        for (int warp = 0; warp < WARPS; ++warp) {
            count = counts[warp][threadIdx.x];
            counts[warp][threadIdx.x] = next;
            next += count;
        }
        return start;
    }

    __device__ void exchange(const Places& places) {
        uint2* pairs = exchange_space();
#pragma unroll
        for (int i = 0; i < ITEMS; ++i)
            if (i < n_items) pairs[places.of(i)] = make_uint2(keys[i], rows[i]);
        __syncthreads();
#pragma unroll
        for (int i = 0; i < ITEMS; ++i) {
            if (i >= n_items) continue;
            uint2 pair = pairs[slot(i)];
            keys[i] = pair.x;
            rows[i] = pair.y;
        }
    }
};
