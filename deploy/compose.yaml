# Three replicas and a gateway on one host, which is one trust domain. See docs/deployment.md.
#   docker compose run --rm --build found
#   docker compose up --wait
name: fides

x-confined: &confined
  image: fides:local
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  ulimits: {core: 0}

x-health: &health
  interval: 10s
  timeout: 8s
  start_period: 10m

x-replica: &replica
  <<: *confined
  restart: unless-stopped
  environment:
    FIDES_CLUSTER: /var/lib/fides/replica
    FIDES_METRICS: 0.0.0.0:9400
  healthcheck:
    <<: *health
    # The image has no curl.
    test:
      - CMD
      - python
      - -c
      - &probe |
        import http.client, sys
        link = http.client.HTTPConnection(sys.argv[1])
        link.request("GET", "/readyz")
        reply = link.getresponse()
        print(reply.read().decode())
        sys.exit(reply.status != 200)
      - 127.0.0.1:9400

services:
  replica-0:
    <<: *replica
    volumes: ["replica-0:/var/lib/fides"]
  replica-1:
    <<: *replica
    volumes: ["replica-1:/var/lib/fides"]
  replica-2:
    <<: *replica
    volumes: ["replica-2:/var/lib/fides"]

  gateway:
    <<: *confined
    restart: unless-stopped
    command:
      - gateway
      - --http=0.0.0.0:7480
      - --redis=0.0.0.0:7479
      - --key-file=gateway.key
      - --secret-file=secret
    volumes: ["gateway:/var/lib/fides:ro"]
    ports: ["127.0.0.1:7480:7480", "127.0.0.1:7479:7479"]
    healthcheck:
      <<: *health
      test: [CMD, python, -c, *probe, "127.0.0.1:7480"]

  # The command line, with the administrator's key: docker compose run --rm admin status
  admin:
    <<: *confined
    profiles: [tools]
    command: [status]
    volumes: ["admin:/var/lib/fides"]

  # Runs once, from any backup at /mnt/backup. It alone sees every key, and it keeps none.
  found:
    <<: *confined
    profiles: [tools]
    build: ..
    network_mode: none
    # New volumes are root's here, until it hands them over.
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE]
    tmpfs: [/mnt/new]
    working_dir: /mnt
    volumes:
      - replica-0:/mnt/replica-0
      - replica-1:/mnt/replica-1
      - replica-2:/mnt/replica-2
      - gateway:/mnt/gateway
      - admin:/mnt/admin
    entrypoint: [sh, -euc]
    command:
      - |
        volumes="replica-0 replica-1 replica-2 gateway admin"
        if [ -n "$$(find $$volumes -mindepth 1 -maxdepth 1 ! -name lost+found)" ]; then
            echo "The volumes hold a cluster already. Run it with: docker compose up --wait" >&2
            exit 1
        fi
        if [ -e backup ]; then how="restore backup"; else how="init --client gateway:write"; fi
        fides $$how new --host replica-0 --host replica-1 --host replica-2 > /dev/null
        for name in replica-0 replica-1 replica-2; do
            mv new/$$name $$name/replica
        done
        umask 077
        python -c 'import secrets; print(secrets.token_hex())' > gateway/secret
        cp new/cluster.toml new/gateway.key gateway
        cp new/cluster.toml new/client.key admin
        chown -R 10001:10001 $$volumes
        sync -f $$volumes
        echo "Founded a cluster. Run it with: docker compose up --wait"

volumes:
  replica-0:
  replica-1:
  replica-2:
  gateway:
  admin:
