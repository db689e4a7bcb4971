// Moving 802.11b radios in ns-3, for the TAP devices of the namespaces n0, n1 and so on.
//
//     radios SEED            prints the scenario as a file for `tresse sim`
//     radios SEED ADDRESS    runs it in real time, with calls from every node to ADDRESS in n0

#include <arpa/inet.h>
#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <poll.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdio>
#include <cstring>
#include <numeric>
#include <random>
#include <set>
#include <string>
#include <vector>

#include <ns3/double.h>
#include <ns3/simulator.h>
#include <ns3/string.h>
#include <ns3/waypoint-mobility-model.h>
#include <ns3/yans-wifi-helper.h>

using namespace ns3;

namespace {

constexpr int NODES = 16, SIDE = 600, RANGE = 250, SIZE = 172;
constexpr double FASTEST = 10, START = 30, LENGTH = 60, INTERVAL = 0.1, DEADLINE = 0.15;
constexpr double END = START + LENGTH + 2;
constexpr int PER_CALL = int(LENGTH / INTERVAL + 0.5), ETHERNET_HEADER = 14;

struct Stop {
    double at, x, y;
};

// Random waypoints with no pause, in whole metres and milliseconds so that a file says them exactly.
std::vector<Stop> walk(std::mt19937 &rng) {
    auto place = [&] { return double(rng() % SIDE); };
    std::vector<Stop> stops{{0, place(), place()}};
    while (stops.back().at < END) {
        const Stop last = stops.back();
        const double x = place(), y = place(), speed = FASTEST * (10 + rng() % 91) / 100;
        const double takes = std::ceil(1e3 * std::hypot(x - last.x, y - last.y) / speed + 1) / 1e3;
        stops.push_back({last.at + takes, x, y});
    }
    return stops;
}

void print_scenario(const std::vector<std::vector<Stop>> &walks) {
    std::printf("seeds = 1\nplots = [\"delivery\", \"in_time\", \"delay\"]\n");
    std::printf("radio = { standard = \"802.11b\", range = %d, interference = %d }\n", RANGE, RANGE);
    std::printf("[traffic]\nflows = %d\nto = 0\nsize = %d\ninterval = \"%g s\"\n", NODES - 1, SIZE, INTERVAL);
    std::printf("start = \"%g s\"\nspread = \"%g s\"\nlength = \"%g s\"\n", START, INTERVAL, LENGTH);
    std::printf("[[variant]]\nname = \"No driver\"\nradio.driver = false\n[[variant]]\nname = \"Driver\"\n");
    for (const auto &stops : walks) {
        std::printf("[[node]]\nposition = [%g, %g]\nwaypoints = [\n", stops[0].x, stops[0].y);
        for (auto stop = stops.begin() + 1; stop != stops.end(); ++stop) {
            std::printf("{ at = \"%.3f s\", position = [%g, %g] },\n", stop->at, stop->x, stop->y);
        }
        std::printf("]\n");
    }
}

int check(int result, const char *what) {
    if (result < 0) {
        std::perror(what);
        std::exit(1);
    }
    return result;
}

// One namespace: its TAP device, the radio behind that, and a socket for its call.
struct Station {
    int tap, socket;
    Ptr<NetDevice> radio;

    Station(int number, Ptr<NetDevice> device) : radio(device) {
        const std::string path = "/run/netns/n" + std::to_string(number);
        check(setns(check(open(path.c_str(), O_RDONLY), "namespace"), CLONE_NEWNET), "setns");
        socket = check(::socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0), "socket");
        tap = check(open("/dev/net/tun", O_RDWR | O_NONBLOCK), "/dev/net/tun");
        ifreq request{};
        std::strcpy(request.ifr_name, "radio");
        request.ifr_flags = IFF_TAP | IFF_NO_PI;
        check(ioctl(tap, TUNSETIFF, &request), "TAP");
        // A radio goes on acknowledging its first address, so it is the TAP device that takes the other's.
        request.ifr_hwaddr.sa_family = ARPHRD_ETHER;
        radio->GetAddress().CopyTo(reinterpret_cast<uint8_t *>(request.ifr_hwaddr.sa_data));
        check(ioctl(tap, SIOCSIFHWADDR, &request), "MAC address");
    }

    void send_frames() const {
        uint8_t frame[2048];
        for (ssize_t length; (length = read(tap, frame, sizeof frame)) > ETHERNET_HEADER;) {
            Mac48Address to;
            to.CopyFrom(frame);
            const auto packet = Create<Packet>(frame + ETHERNET_HEADER, length - ETHERNET_HEADER);
            radio->Send(packet, to, frame[12] << 8 | frame[13]);
        }
    }
};

bool receive_frame(int tap, Ptr<NetDevice>, Ptr<const Packet> packet, uint16_t type, const Address &from,
                   const Address &to, NetDevice::PacketType kind) {
    if (kind == NetDevice::PACKET_OTHERHOST) return true;
    std::vector<uint8_t> frame(ETHERNET_HEADER + packet->GetSize());
    Mac48Address::ConvertFrom(to).CopyTo(&frame[0]);
    Mac48Address::ConvertFrom(from).CopyTo(&frame[6]);
    frame[12] = type >> 8, frame[13] = type & 0xff;
    packet->CopyData(&frame[ETHERNET_HEADER], packet->GetSize());
    return write(tap, frame.data(), frame.size()) > 0;
}

std::vector<Station> make_stations(const std::vector<std::vector<Stop>> &walks) {
    NodeContainer nodes(NODES);
    WifiHelper wifi;
    wifi.SetStandard(WIFI_STANDARD_80211b);
    wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager", "DataMode", StringValue("DsssRate11Mbps"),
                                 "NonUnicastMode", StringValue("DsssRate1Mbps"));
    YansWifiChannelHelper channel;
    channel.SetPropagationDelay("ns3::ConstantSpeedPropagationDelayModel");
    channel.AddPropagationLoss("ns3::RangePropagationLossModel", "MaxRange", DoubleValue(RANGE));
    YansWifiPhyHelper phy;
    phy.SetChannel(channel.Create());
    WifiMacHelper mac;
    mac.SetType("ns3::AdhocWifiMac");
    const NetDeviceContainer radios = wifi.Install(phy, mac, nodes);
    std::vector<Station> stations;
    for (int number = 0; number < NODES; number++) {
        const auto course = CreateObject<WaypointMobilityModel>();
        for (const Stop &stop : walks[number]) course->AddWaypoint({Seconds(stop.at), {stop.x, stop.y, 0}});
        nodes.Get(number)->AggregateObject(course);
        const Station &station = stations.emplace_back(number, radios.Get(number));
        station.radio->SetReceiveCallback(NetDevice::ReceiveCallback(
            [](Ptr<NetDevice>, Ptr<const Packet>, uint16_t, const Address &) { return true; }));
        station.radio->SetPromiscReceiveCallback(MakeBoundCallback(&receive_frame, station.tap));
    }
    return stations;
}

// The simulator is kept in step with the clock, and frames cross at most a step late.
void run(const std::vector<Station> &stations, const char *address) {
    sockaddr_in sink{AF_INET, htons(5004), {INADDR_ANY}, {}};
    check(bind(stations[0].socket, reinterpret_cast<sockaddr *>(&sink), sizeof sink), "bind");
    check(inet_pton(AF_INET, address, &sink.sin_addr) - 1, "address");
    std::vector<pollfd> inputs{{stations[0].socket, POLLIN, 0}};
    for (const Station &station : stations) inputs.push_back({station.tap, POLLIN, 0});
    const auto epoch = std::chrono::steady_clock::now();
    auto clock = [&] { return std::chrono::duration<double>(std::chrono::steady_clock::now() - epoch).count(); };

    const int total = PER_CALL * (NODES - 1);
    int sent = 0;
    double worst_lag = 0;
    std::set<int> arrived;
    std::vector<double> delays;
    for (double now; (now = clock()) < END;) {
        const timespec step{0, 200'000};
        worst_lag = std::max(worst_lag, now > START ? now - Simulator::Now().GetSeconds() : 0);
        Simulator::Stop(Seconds(now) - Simulator::Now());
        Simulator::Run();
        for (size_t at = 1; at < inputs.size(); at++) {
            if (inputs[at].revents) stations[at - 1].send_frames();
        }
        for (; sent < total && now >= START + sent * LENGTH / total; sent++) {
            char bytes[SIZE] = {};
            std::memcpy(bytes, &sent, sizeof sent);
            sendto(stations[1 + sent % (NODES - 1)].socket, bytes, SIZE, 0, reinterpret_cast<sockaddr *>(&sink), sizeof sink);
        }
        for (int number; recv(stations[0].socket, &number, sizeof number, 0) > 0;) {
            if (arrived.insert(number).second) delays.push_back(clock() - START - number * LENGTH / total);
        }
        ppoll(inputs.data(), inputs.size(), &step, nullptr);
    }
    const auto in_time = std::count_if(delays.begin(), delays.end(), [](double delay) { return delay <= DEADLINE; });
    const double mean = std::accumulate(delays.begin(), delays.end(), 0.0) / delays.size();
    std::printf("delivered %.1f%%, in time %.1f%%, mean delay %.1f ms (ns-3 was at most %.0f ms behind)\n",
                100.0 * delays.size() / total, 100.0 * in_time / total, 1e3 * mean, 1e3 * worst_lag);
}

}  // namespace

int main(int count, char **arguments) {
    if (count < 2) return std::fprintf(stderr, "give a seed\n"), 2;
    std::mt19937 rng(std::stoul(arguments[1]));
    std::vector<std::vector<Stop>> walks(NODES);
    std::generate(walks.begin(), walks.end(), [&] { return walk(rng); });
    count == 2 ? print_scenario(walks) : run(make_stations(walks), arguments[2]);
    Simulator::Destroy();
}
